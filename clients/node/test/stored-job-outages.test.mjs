import assert from "node:assert/strict";
import { test } from "node:test";

import { status as Code } from "@grpc/grpc-js";

import { connect, eventually } from "./support/index.mjs";
import { cancellation, echo, endless, gate, outcomes, range, serve } from "./support/jobs.mjs";
import { startProxy } from "./support/proxy.mjs";
import { captureWarnings } from "./support/runtime.mjs";
import { collect, hasStored, indexes, sorted, storingServer } from "./support/stored-jobs.mjs";

test("a server killed during a submit stores each item once", async (t) => {
  const { server, client, restart } = await storingServer(t);
  const [warnings, killed] = [captureWarnings(t), gate()];
  async function* items() {
    yield* range(100);
    await killed;
    yield* range(200).slice(100);
  }
  const submitted = client.submit("echo", items(), { id: "j" });
  await hasStored(client.job("j"), 100);
  await server.kill();
  killed.resolve();
  await eventually(() => warnings.length > 0);
  await restart();
  const job = await submitted;
  assert.equal(warnings.filter((text) => text.includes("keeps trying")).length, 1);
  serve(t, client, { echo }, { slots: 64 });
  const results = await collect(job.results({ follow: true, ordered: true }));
  assert.deepEqual(outcomes(results), range(200));
});

for (const signal of ["SIGKILL", "SIGTERM"]) {
  test(`followers and a wait go on after ${signal}, and miss or repeat nothing`, async (t) => {
    const { server, client, restart } = await storingServer(t);
    let isRestarted = false;
    const work = (n, task) => (isRestarted || n < 50 ? n : cancellation(task));
    serve(t, client, { work });
    const job = await client.submit("work", range(100));
    const [waited, finished, ordered] = [job.wait(), [], []];
    const follow = async (results, options) => {
      for await (const result of job.results({ follow: true, ...options })) results.push(result);
    };
    const followed = Promise.all([follow(finished), follow(ordered, { ordered: true })]);
    await eventually(() => finished.length === 50 && ordered.length === 50);
    await server.kill(signal);
    isRestarted = true;
    await restart();
    await followed;
    assert.deepEqual(sorted(indexes(finished)), range(100));
    assert.deepEqual(outcomes(ordered), range(100));
    assert.equal((await waited).succeeded, 100);
  });
}

test("a submit and a delete whose answers are lost take effect once", async (t) => {
  const { server, client } = await storingServer(t);
  let calls = 0;
  const loseEveryOther = async (request, forward) => {
    const response = await forward();
    if (calls++ % 2 === 0) throw { code: Code.UNAVAILABLE };
    return response;
  };
  const proxy = await startProxy(t, server, {
    submitJob: loseEveryOther,
    deleteJob: loseEveryOther,
  });
  const job = await connect(t, proxy).submit("h", range(3));
  const listed = (await collect(client.jobs())).map(({ id, received }) => [id, received]);
  assert.deepEqual(listed, [[job.id, 3]]);
  // Another client's repeat has the same spec only if the defaults are left unset.
  const { window, workerWait, ordered } = proxy.requests.submitJob[0].job;
  assert.deepEqual([window, workerWait, ordered], [0, undefined, false]);
  await job.delete();
  assert.equal(proxy.requests.deleteJob.length, 2);
  assert.deepEqual(await collect(client.jobs()), []);
});

for (const kind of ["sync", "async"]) {
  test(`an endless ${kind} input is read one batch ahead, and closed on failure`, async (t) => {
    const { server } = await storingServer(t);
    const input = endless(kind);
    const submitJob = (request, forward) =>
      request.offset < 3000 ? forward() : Promise.reject({ code: Code.UNAVAILABLE });
    const proxy = await startProxy(t, server, { submitJob });
    const submitted = connect(t, proxy).submit("h", input.items, { reconnectForMs: 200 });
    await assert.rejects(submitted, { name: "Unavailable" });
    assert.ok(input.isClosed);
    const { offset, items } = proxy.requests.submitJob.at(-1);
    assert.ok(items.length <= 2048 && input.read <= offset + items.length + 2048, `${input.read}`);
    assert.ok(proxy.requests.submitJob.every(({ more }) => more));
  });
}

test("calls give up after reconnectForMs, and at once if no server was ever reached", async (t) => {
  const { server, client } = await storingServer(t);
  const job = await client.submit("h", [1], { reconnectForMs: 50 });
  await server.kill();
  const unavailable = { name: "Unavailable" };
  await assert.rejects(job.wait(), unavailable);
  await assert.rejects(collect(job.results({ follow: true })), unavailable);
  const [warnings, fresh] = [captureWarnings(t), connect(t, server)];
  await assert.rejects(fresh.submit("h", [1]), unavailable);
  await assert.rejects(collect(fresh.job("j").results()), unavailable);
  assert.deepEqual(warnings, []);
});
