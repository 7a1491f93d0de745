import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { PassThrough } from "node:stream";
import { test } from "node:test";

import { Worker } from "paceline";

import { connect, eventually, serverAndClient, startServer, TIMEOUT_MS } from "./support/index.mjs";
import { cancellation, drain, echo, gate, outcomes, range, serve } from "./support/jobs.mjs";
import { startBalancer } from "./support/proxy.mjs";
import { captureWarnings } from "./support/runtime.mjs";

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

test("large results that wait for an earlier item do not stop an ordered job", async (t) => {
  const { server, client } = await serverAndClient(t);
  const value = Buffer.alloc(3 << 20);
  let calls = 0;
  const failOnce = () => (++calls === 2 ? Promise.reject(new Error()) : value);
  serve(t, connect(t, server), { failOnce: [failOnce, { format: "bytes" }] }, { slots: 1 });
  const stream = client.stream("failOnce", Array(9).fill(null), {
    format: "bytes",
    ordered: true,
    retry: { backoffMs: 3_600_000, maxDelayMs: 3_600_000 },
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  await stream.next();
  await eventually(() => calls === 9);
  // The server aborts the second item, and sends the 21 MiB of results that it held back.
  await server.kill("SIGTERM");
  await startServer(t, { listen: server.address });
  const { results, error } = await drain(stream);
  assert.ifError(error);
  assert.deepEqual(
    results.map(({ index, ok }) => ok && index),
    range(9).slice(1),
  );
});

test("a job waits for a server that was never reached only if told to, and warns of each outage", async (t) => {
  const warnings = captureWarnings(t);
  const gone = await startServer(t);
  await gone.kill();
  const client = connect(t, gone);
  await assert.rejects(client.map("echo", [0], { timeoutMs: TIMEOUT_MS / 2 }), {
    name: "Unavailable",
  });
  assert.deepEqual(warnings, []);

  const items = new PassThrough({ objectMode: true });
  const stream = client.stream("echo", items, { reconnectForMs: Infinity });
  for (const outages of [1, 2]) {
    items.write(outages);
    const next = stream.next();
    await eventually(() => warnings.length > 0);
    const server = await startServer(t, { listen: gone.address, flags: ["--demo"] });
    assert.equal((await next).value.value, outages);
    assert.equal(warnings.length, 1);
    assert.match(warnings.pop(), /cannot reach the server.*the job keeps trying/);
    await server.kill();
  }
  await stream.return();
});

test("a worker reconnects without waiting for a handler that ignores its signal", async (t) => {
  const [first, second] = await Promise.all([startServer(t), startServer(t)]);
  const balancer = await startBalancer(t, first);
  const [started, finish] = [gate(), gate()];
  const handlers = { echo, stuck: () => (started.resolve(), finish) };
  const { stop } = serve(t, connect(t, balancer), handlers, { slots: 1 });
  const lost = connect(t, first).map("stuck", [0], { reconnectForMs: 0 });
  await started;
  // The handler's 5 s of grace never end, so nothing here depends on the machine's speed.
  const { setTimeout: realTimeout } = globalThis;
  t.mock.method(globalThis, "setTimeout", (callback, ms, ...args) =>
    realTimeout(ms === 5000 ? () => {} : callback, ms, ...args),
  );
  balancer.target = second;
  await Promise.all([first.kill(), assert.rejects(lost)]);
  assert.deepEqual(outcomes(await connect(t, second).map("echo", [1])), [1]);

  let hasStopped = false;
  const stopped = stop().then(() => (hasStopped = true));
  await eventually(async () => (await second.metric("workers")) === 0);
  assert.equal(hasStopped, false);
  finish.resolve();
  await stopped;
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
