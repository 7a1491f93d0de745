import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";

import { Worker } from "paceline";

import { connect, eventually, serverAndClient, startServer } from "./support/index.mjs";
import { cancellation, drain, echo, gate, outcomes, range, serve } from "./support/jobs.mjs";

for (const ordered of [false, true]) {
  test(`a server killed in mid-job loses no item and repeats no result (ordered: ${ordered})`, async (t) => {
    const { server, client } = await serverAndClient(t);
    const interrupted = [];
    let isRestarted = false;
    // Some items are still running when the server dies, and the last ones are not yet read.
    const double = (n, task) => {
      if (isRestarted || n < 300 || n % 10 !== 0) return 2 * n;
      interrupted.push(task);
      return cancellation(task);
    };
    serve(t, connect(t, server), { double });
    const job = drain(client.stream("double", range(1500), { ordered, window: 200 }));
    await eventually(() => interrupted.length === 8);
    await server.kill("SIGKILL");
    await eventually(() => interrupted.every((task) => task.signal.aborted));
    isRestarted = true;
    await startServer(t, { listen: server.address });

    const { results, error } = await job;
    assert.ifError(error);
    if (!ordered) results.sort((a, b) => a.index - b.index);
    assert.deepEqual(
      results.map(({ index, value }) => [index, value]),
      range(1500).map((n) => [n, 2 * n]),
    );
  });
}

test("a server that shuts down lets running tasks finish, and no item runs twice", async (t) => {
  const { server, client } = await serverAndClient(t);
  const [finish, started] = [gate(), []];
  const work = (n, task) => (started.push(n), finish.then(() => task.signal.aborted));
  serve(t, client, { work }, { slots: 2 });
  const job = client.map("work", range(6));
  await eventually(() => started.length === 2);
  const exited = server.kill("SIGTERM");
  await eventually(() => server.stderr.includes(`"stopping"`));
  finish.resolve();
  assert.equal(await exited, 0);
  await startServer(t, { listen: server.address });
  assert.deepEqual(outcomes(await job), Array(6).fill(false));
  assert.deepEqual(started, range(6));
});

test("maxErrors counts the failures before a reconnection", async (t) => {
  const { server, client } = await serverAndClient(t);
  let isRestarted = false;
  const fail = (n, task) =>
    n < 2 || isRestarted ? Promise.reject(new Error()) : cancellation(task);
  serve(t, client, { fail }, { slots: 1 });
  const stream = client.stream("fail", range(6), { maxErrors: 3 });
  await Promise.all([stream.next(), stream.next()]);
  await server.kill("SIGKILL");
  isRestarted = true;
  await startServer(t, { listen: server.address });
  const { results, error } = await drain(stream);
  assert.deepEqual(outcomes(results), ["failed/Error", ...Array(3).fill("aborted/")]);
  assert.equal(error.reason, "TOO_MANY_ERRORS");
});

test("jobs and workers give up on a server that stays away", async (t) => {
  const { server, client } = await serverAndClient(t);
  const started = [];
  const hang = (n, task) => (started.push(n), cancellation(task));
  const { running } = serve(t, client, { hang }, { slots: 2, reconnectForMs: 100 });
  const job = drain(client.stream("hang", [0, 1], { reconnectForMs: 100 }));
  await eventually(() => started.length === 2);
  await server.kill("SIGKILL");
  await assert.rejects(running, { name: "Unavailable" });
  const { results, error } = await job;
  assert.deepEqual([...outcomes(results), error.name], ["aborted/", "aborted/", "Unavailable"]);

  const [timedOut] = await client.map("hang", [0], { timeoutMs: 100 });
  assert.equal(timedOut.error.reason, "JOB_TIMEOUT");
  await new Worker(client).handle("echo", echo).run({ signal: AbortSignal.timeout(100) });
});

test("timeoutMs ends a job whose server never answers", async (t) => {
  const silent = createServer((socket) => t.after(() => socket.destroy())).listen(0, "127.0.0.1");
  t.after(() => silent.close());
  await once(silent, "listening");
  const client = connect(t, { address: `127.0.0.1:${silent.address().port}` });
  const { error } = await drain(client.stream("echo", [0], { timeoutMs: 50, reconnectForMs: 0 }));
  assert.equal(error.reason, "JOB_TIMEOUT");
});
