import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { PassThrough } from "node:stream";
import { test } from "node:test";

import { fileScope } from "./support/file-scope.mjs";
import { connect, eventually, serverAndClient, startNode } from "./support/index.mjs";
import { cancellation, echo, endless, gate, outcomes, range, serve } from "./support/jobs.mjs";
import { captureWarnings } from "./support/runtime.mjs";
import {
  collect,
  hasStored,
  indexes,
  sorted,
  storingServer,
  take,
} from "./support/stored-jobs.mjs";

const { server, client } = await storingServer(fileScope);
serve(fileScope, client, { echo, raw: [echo, { format: "bytes" }] }, { slots: 64 });

const all = (job) => collect(job.results({ follow: true, ordered: true }));
const ids = (results) => results.map(({ id }) => id);
const rejected = (reason, message = /./) => ({ name: "Rejected", reason, message });

test("a job outlives its client, waits for a worker, and keeps its results", async (t) => {
  const submitter = connect(t, server);
  const { id } = await submitter.submit("double", range(20), { name: "label" });
  await submitter.close();
  const job = client.job(id);
  await eventually(async () => (await job.status()).otherHandlers.includes("echo"));
  const { createdAt, otherHandlers, ...waiting } = await job.status();
  assert.deepEqual(waiting, {
    ...{ id, handler: "double", name: "label", state: "running", stopReason: undefined },
    ...{ received: 20, inputComplete: true, succeeded: 0, failed: 0, running: 0, retries: 0 },
    ...{ waitingFor: "worker", expiresAt: undefined },
  });
  assert.deepEqual(otherHandlers.toSorted(), ["echo", "raw"]);
  assert.ok(Math.abs(Date.now() - createdAt.getTime()) < 3_600_000);
  assert.deepEqual(await collect(job.results()), []);

  serve(t, client, { double: (n) => 2 * n });
  const { state, succeeded, expiresAt } = await job.wait();
  assert.deepEqual([state, succeeded], ["done", 20]);
  assert.ok(expiresAt > createdAt);
  assert.deepEqual(
    outcomes(await all(job)),
    range(20).map((n) => 2 * n),
  );
  assert.deepEqual(sorted(indexes(await collect(job.results()))), range(20));

  await job.delete();
  for (const call of [() => job.status(), () => job.wait(), () => job.delete(), () => all(job)]) {
    await assert.rejects(call, rejected("NO_SUCH_JOB"));
  }
});

test("an empty input makes a job that is done", async () => {
  const job = await client.submit("echo", []);
  assert.equal((await job.wait()).state, "done");
  assert.deepEqual(await all(job), []);
});

test("a handle reads values in its format, and large items are split among calls", async () => {
  const items = range(7).map((n) => Buffer.alloc(5 << 19, 97 + n));
  const job = await client.submit("raw", items, { format: "bytes" });
  assert.deepEqual(outcomes(await all(job)), items);
  await job.delete();
  const { id } = await client.submit("raw", ["a"], { format: "text" });
  assert.deepEqual(outcomes(await all(client.job(id, { format: "text" }))), ["a"]);
  assert.deepEqual(outcomes(await all(client.job(id))), ["invalid/"]);
});

test("an item that cannot be encoded fails alone with its id, and the first is warned of", async (t) => {
  const warnings = captureWarnings(t);
  const { id } = await client.submit("echo", [1, 2n, 3n, 4], { itemId: (n) => `sku-${n}` });
  const results = await all(client.job(id));
  assert.deepEqual(outcomes(results), [1, "invalid/", "invalid/", 4]);
  assert.deepEqual(ids(results), ["sku-1", "sku-2", "sku-3", "sku-4"]);
  assert.match(results[1].error.message, /^the client could not send this item, which/);
  assert.equal(warnings.length, 1);
  assert.match(warnings[0], /^item 1 cannot be sent.*BigInt/);
});

test("results have their items' ids, which are the indexes by default", async () => {
  const named = await client.submit("echo", [{ sku: "é" }], { itemId: ({ sku }) => sku });
  assert.deepEqual(ids(await all(client.job(named.id))), ["é"]);
  assert.deepEqual(ids(await all(await client.submit("echo", ["a", "b"]))), ["0", "1"]);
});

test("submit and wait warn of a missing worker, once for each handle", async (t) => {
  const warnings = captureWarnings(t);
  const { id } = await client.submit("ecoh", [1]);
  await eventually(async () => (await client.job(id).status()).waitingFor === "worker");
  warnings.length = 0;

  const submitted = await client.submit("ecoh", [1], { id });
  assert.equal(warnings.length, 1);
  const waits = Promise.all([submitted.wait(), client.job(id).wait()]);
  await eventually(() => warnings.length > 1);
  await submitted.stop();
  await waits;
  assert.equal(warnings.length, 2);
  assert.match(warnings[1], /no worker has the handler "ecoh".*"echo"/);
});

test("a repeat is harmless, and other options or items are refused", async () => {
  const id = "a job/with 'any' text ✓";
  await client.submit("echo", range(5), { id });
  const job = await client.submit("echo", range(5), { id });
  const submit = (items, options) => client.submit("echo", items, { id, ...options });
  await assert.rejects(submit([0, 1, 9, 3, 4]), rejected("JOB_EXISTS"));
  await assert.rejects(submit(range(3)), rejected("JOB_EXISTS", /has 5 items.* has 3/));
  await assert.rejects(submit(range(6)), rejected("INVALID_REQUEST"));
  const input = endless();
  await assert.rejects(submit(input.items, { concurrency: 2 }), rejected("JOB_EXISTS"));
  assert.equal(input.read, 0);
  assert.deepEqual(outcomes(await all(job)), range(5));
});

test("neither a failed input nor a shorter one completes a job, and a rerun does", async () => {
  const [id, error] = ["interrupted", new Error("the input broke")];
  async function* broken() {
    yield* range(3);
    throw error;
  }
  await assert.rejects(client.submit("echo", broken(), { id }), (thrown) => thrown === error);
  await assert.rejects(client.submit("echo", range(2), { id }), rejected("JOB_EXISTS"));
  const { received, inputComplete } = await client.job(id).status();
  assert.deepEqual([received, inputComplete], [3, false]);
  assert.deepEqual(outcomes(await all(await client.submit("echo", range(6), { id }))), range(6));
});

test("each item of a slow input runs before the next is read", async () => {
  const input = new PassThrough({ objectMode: true });
  const submitted = client.submit("echo", input, { id: "slow" });
  await hasStored(client.job("slow"), 0);
  const results = client.job("slow").results({ follow: true });
  for (const n of range(3)) {
    input.write(n);
    assert.equal((await results.next()).value.value, n);
  }
  input.end();
  await submitted;
  assert.equal((await results.next()).done, true);
});

test("a signal ends a submit that waits for its input, and leaves the job open", async () => {
  const [input, stopping] = [new PassThrough({ objectMode: true }), new AbortController()];
  input.write(0);
  const submitted = client.submit("echo", input, { id: "aborted", signal: stopping.signal });
  await hasStored(client.job("aborted"), 1);
  stopping.abort(new Error("enough"));
  await assert.rejects(submitted, /enough/);
  assert.ok(input.destroyed);
  assert.equal((await client.job("aborted").status()).inputComplete, false);
});

for (const ordered of [false, true]) {
  test(`a cursor continues after the last result taken (ordered: ${ordered})`, async () => {
    const job = await client.submit(
      "echo",
      range(30).map((n) => (n % 10 < 4 ? n : BigInt(n))),
    );
    await job.wait();
    const read = [];
    let cursor;
    for (let page = 0; page < 11; page++) {
      const results = job.results({ ordered, cursor });
      read.push(...(await take(results, 3)));
      cursor = results.cursor;
    }
    assert.deepEqual(ordered ? indexes(read) : sorted(indexes(read)), range(30));
  });
}

for (const isFixed of [true, false]) {
  test(`retryFailed runs failures again, and a cursor gets them (fixed: ${isFixed})`, async (t) => {
    let isBroken = true;
    const handler = `flaky-${isFixed}`;
    const flaky = (n) => (isBroken && n >= 2 && n < 6 ? Promise.reject(new RangeError()) : n);
    serve(t, client, { [handler]: flaky }, { slots: 1 });
    const job = await client.submit(handler, range(6));
    assert.equal((await job.wait()).failed, 4);
    const [before, inOrder] = [job.results(), job.results({ ordered: true })];
    assert.deepEqual(outcomes(await take(before, 4)), [
      0,
      1,
      ...Array(2).fill("failed/RangeError"),
    ]);
    await take(inOrder, 4);
    assert.equal((await job.resume()).state, "done");

    isBroken = !isFixed;
    await job.resume({ retryFailed: true });
    const after = await collect(job.results({ cursor: before.cursor, follow: true }));
    assert.deepEqual(
      after.map(({ index, ok }) => [index, ok]),
      [2, 3, 4, 5].map((n) => [n, isFixed]),
    );
    const stale = job.results({ cursor: inOrder.cursor, ordered: true });
    await assert.rejects(collect(stale), rejected("INVALID_REQUEST"));
  });
}

test("stop ends a wait and a follow, and resume runs the rest", async (t) => {
  const started = gate();
  let isResumed = false;
  const held = (n, task) => (isResumed || n === 0 ? n : (started.resolve(), cancellation(task)));
  serve(t, client, { held }, { slots: 1 });
  const job = await client.submit("held", range(3));
  const [waited, followed] = [job.wait(), job.results({ follow: true })];
  await Promise.all([started, followed.next()]);
  const { state, stopReason } = await job.stop();
  assert.deepEqual([state, stopReason], ["stopped", "JOB_CANCELLED"]);
  assert.equal((await waited).state, "stopped");
  assert.deepEqual(await collect(followed), []);
  isResumed = true;
  await job.resume();
  assert.deepEqual(outcomes(await all(job)), range(3));
});

test("a job's options reach the server", async () => {
  const job = await client.submit("missing", [1], { workerWaitMs: 1 });
  assert.equal((await job.wait()).stopReason, "NO_WORKER");
});

test("jobs lists every page, the newest first", async (t) => {
  const { client } = await storingServer(t);
  assert.deepEqual(await collect(client.jobs()), []);
  await Promise.all(range(100).map(() => client.submit("h", [])));
  await client.submit("h", [], { id: "last" });
  const ids = (await collect(client.jobs())).map(({ id }) => id);
  assert.deepEqual([ids.length, new Set(ids).size, ids[0]], [101, 101, "last"]);
});

test("a signal or closing the client ends every call, and no listener is left", async (t) => {
  const own = connect(t, server);
  const stopping = new AbortController();
  const { signal } = stopping;
  const job = await own.submit("missing", [1], { signal });
  await collect(job.results({ signal }));
  await take(own.jobs({ signal }), 1);
  const read = job.results({ follow: true, signal });
  const pending = read.next();
  await job.status({ signal });
  await read.return();
  assert.equal((await pending).done, true);
  assert.deepEqual(getEventListeners(signal, "abort"), []);

  const waiting = (signal) => [
    job.wait({ signal }),
    job.results({ follow: true, signal }).next(),
    own.submit("missing", new PassThrough(), { signal }),
  ];
  const allReject = (calls, error) => Promise.all(calls.map((call) => assert.rejects(call, error)));
  const [aborted, closed] = [allReject(waiting(signal), /enough/), allReject(waiting(), /closed/)];
  await job.status();
  stopping.abort(new Error("enough"));
  await aborted;
  const late = ["status", "stop", "resume", "delete"].map((name) => job[name]({ signal }));
  await allReject([...late, own.jobs({ signal }).next()], /enough/);
  assert.deepEqual(getEventListeners(signal, "abort"), []);
  assert.equal((await job.status()).state, "running");
  await own.close();
  await closed;
});

test("leaving a follow ends its call, so the process exits", async (t) => {
  const source = `
    import { Client } from "paceline";
    const client = new Client();
    function* unfinished() { yield 7; throw new Error(); }
    await client.submit("echo", unfinished(), { id: "left" }).catch(() => {});
    for await (const { value } of client.job("left").results({ follow: true })) {
      console.log(value);
      break;
    }
    const stopping = new AbortController();
    await client.job("left").results({ follow: true, signal: stopping.signal }).next();
    stopping.abort();`;
  assert.equal(await startNode(t, server, source).output(), "7\n");
});

test("bad arguments are refused", async () => {
  const job = client.job("unknown");
  await assert.rejects(client.submit("h", [], { ordered: true }), /"ordered" is unknown/);
  await assert.rejects(client.submit("h", [], { id: "" }), RangeError);
  await assert.rejects(
    client.submit("h", [], { id: "x".repeat(129) }),
    rejected("INVALID_REQUEST"),
  );
  await assert.rejects(client.submit("h", "text"), /not a string/);
  await assert.rejects(job.resume({ retryFailed: "yes" }), /must be a boolean/);
  for (const name of ["status", "wait", "stop", "resume", "delete"]) {
    await assert.rejects(job[name]({ timeoutMs: 1 }), /"timeoutMs" is unknown/);
  }
  assert.throws(() => client.job(7), /id must be a string/);
  assert.throws(() => client.job("j", { follow: true }), /"follow" is unknown/);
  assert.throws(() => client.jobs({ limit: 1 }), /"limit" is unknown/);
  assert.throws(() => job.results({ folow: true }), /"folow" is unknown/);
  assert.throws(() => job.results({ cursor: 1 }), /cursor must be a string/);
});

test("a server without a job store names the flag", async (t) => {
  const { client } = await serverAndClient(t);
  await assert.rejects(client.submit("h", [1]), rejected("NO_JOB_STORE", /--job-store/));
});
