import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { createReadStream } from "node:fs";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { Client, PacelineError, TaskFailed } from "paceline";

import { eventually, serverAndClient, temporaryDirectory } from "./support/index.mjs";
import {
  cancellation,
  drain,
  echo,
  endless,
  gate,
  jobsOn,
  outcomes,
  range,
  serve,
} from "./support/jobs.mjs";
import { block } from "./support/runtime.mjs";

const MAX_PAYLOAD = 3 << 20;
const hangFrom = (first) => (n, task) => (n < first ? n : cancellation(task));

test("stream yields results as they finish, and map and ordered keep the input's order", async (t) => {
  const { client } = await serverAndClient(t);
  let second = gate();
  serve(t, client, { wait: (n) => (n === 0 ? second.then(() => n) : n) });
  const indexes = [];
  for await (const { index } of client.stream("wait", [0, 1])) {
    indexes.push(index);
    second.resolve();
  }
  assert.deepEqual(indexes, [1, 0]);

  second = sleep(50);
  const [{ durationMs, ...first }, ...rest] = await client.map("wait", new Set([0, 1, 2]));
  assert.deepEqual(first, { index: 0, ok: true, value: 0, error: undefined, attempts: 1 });
  assert.ok(durationMs > 0);
  assert.deepEqual(outcomes(rest), [1, 2]);

  second = sleep(50);
  const { results } = await drain(client.stream("wait", range(3), { ordered: true }));
  assert.deepEqual(outcomes(results), range(3));
  assert.deepEqual(await client.map("wait", []), []);
});

test("each format carries its values unchanged", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, {
    json: echo,
    text: [echo, { format: "text" }],
    bytes: [echo, { format: "bytes" }],
  });
  const values = [null, 0, false, "", "é😀\ud800", [1, { a: [2] }]];
  assert.deepEqual(outcomes(await client.map("json", [...values, undefined])), [...values, null]);
  const texts = ["", '"', "\ufeffé😀\n"];
  assert.deepEqual(outcomes(await client.map("text", texts, { format: "text" })), texts);
  assert.deepEqual(outcomes(await client.map("text", ["1", null], { format: "text" })), ["1", ""]);

  function* reusedBuffer() {
    const buffer = new Uint8Array(1);
    for (const byte of [0, 255]) yield buffer.fill(byte);
  }
  const bytes = await client.map("bytes", reusedBuffer(), { format: "bytes" });
  assert.deepEqual(outcomes(bytes), [Buffer.of(0), Buffer.of(255)]);
});

test("an item that cannot be sent fails alone, in its place", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, { length: [(text) => String(text.length), { format: "text" }] });
  const circular = {};
  circular.self = circular;
  const tooLarge = "é".repeat(MAX_PAYLOAD / 2);
  const bad = [1n, circular, echo, Promise.resolve(1), tooLarge, "bad claims", "huge claim"];
  const claims = (item) => {
    if (item === "bad claims") throw new Error("no host");
    return item === "huge claim" ? "k".repeat(20 << 20) : undefined;
  };
  const items = [1, ...bad, "x".repeat(MAX_PAYLOAD - 2)];
  const { results } = await drain(client.stream("length", items, { claims, ordered: true }));
  assert.deepEqual(outcomes(results), [1, ...bad.map(() => "invalid/"), MAX_PAYLOAD]);
  assert.ok(results[1].error instanceof TaskFailed && results[1].error instanceof PacelineError);
  assert.match(results[5].error.message, /has 3145730 bytes: send at most 3145728/);
  assert.match(results[6].error.message, /no host/);

  const texts = await client.map("length", [1, "\ud800", "ab"], { format: "text" });
  assert.deepEqual(outcomes(texts), ["invalid/", "invalid/", "2"]);
});

test("a value that is not in the caller's format fails alone", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, { unquote: [(text) => JSON.parse(text), { format: "text" }] });
  const results = await client.map("unquote", ["secret", "1"]);
  assert.deepEqual(outcomes(results), ["invalid/", 1]);
  assert.match(results[0].error.message, /not JSON: use the format "text"/);
  assert.doesNotMatch(results[0].error.message, /secret/);
});

test("claims are taken for each attempt, from a list or a function of the item", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, { echo });
  const claim = (key, tokens) => ({ key, limit: "100/day sliding", tokens });
  await client.map("echo", range(3), { claims: [claim("all", 2)] });
  await client.map("echo", ["a", "b", "a"], { claims: (host) => claim(host, 5) });
  const { buckets } = await client.tryConsume(["all", "a", "b"].map((key) => claim(key, 0)));
  assert.deepEqual(
    buckets.map(({ remaining }) => remaining),
    [94, 90, 95],
  );
});

test("rateLimit paces a job", async (t) => {
  const { server, client } = await serverAndClient(t);
  serve(t, client, { echo });
  await client.stream("echo", range(5), { rateLimit: "2/day sliding" }).next();
  await eventually(async () => {
    const [{ progress }] = await jobsOn(server);
    return progress.waitingFor === "WAIT_REASON_TOKENS" && Number(progress.succeeded) === 2;
  });
});

test("at timeoutMs, map aborts the items that are unfinished or unread", async (t) => {
  const { client } = await serverAndClient(t);
  const results = await client.map("nobody", range(8), { timeoutMs: 200, window: 3 });
  assert.deepEqual(
    results.map(({ index, error }) => [index, error.kind, error.reason]),
    range(8).map((index) => [index, "aborted", "JOB_TIMEOUT"]),
  );
});

test("concurrency bounds the running attempts", async (t) => {
  const { client } = await serverAndClient(t);
  let [running, most] = [0, 0];
  const count = async () => {
    most = Math.max(most, ++running);
    await Promise.all([sleep(5), eventually(() => most >= 2)]);
    running--;
  };
  serve(t, client, { count });
  await client.map("count", range(12), { concurrency: 2 });
  assert.equal(most, 2);
});

test("a job of a higher priority gets the slots first", async (t) => {
  const { server, client } = await serverAndClient(t);
  const submit = (name, priority) => client.map("log", Array(3).fill(name), { name, priority });
  const jobs = [submit("low", 0), submit("high", 1)];
  await eventually(async () => {
    const received = (await jobsOn(server)).filter((job) => job.progress.inputComplete);
    return (
      received
        .map(({ name }) => name)
        .sort()
        .join() === "high,low"
    );
  });
  const order = [];
  serve(t, client, { log: (name) => order.push(name) }, { slots: 1 });
  await Promise.all(jobs);
  assert.deepEqual(order, ["high", "high", "high", "low", "low", "low"]);
});

test("a job that ends early gives a slow reader its finished results, and then its error", async (t) => {
  const { server, client } = await serverAndClient(t);
  const failAt40 = (n) => (n === 40 ? Promise.reject(new RangeError("no")) : n);
  serve(t, client, { failAt40 }, { slots: 1 });
  const stream = client.stream("failAt40", range(50), { maxErrors: 1 });
  const { value: first } = await stream.next();
  await eventually(async () => (await server.metric("jobs ")) === 0);
  const { results, error } = await drain(stream);
  const expected = [...range(40), "failed/RangeError", ...Array(9).fill("aborted/")];
  assert.deepEqual(outcomes([first, ...results]), expected);
  assert.deepEqual([error.name, error.reason], ["Rejected", "TOO_MANY_ERRORS"]);
  for (const { message } of [error, results.at(-1).error]) assert.match(message, /maxErrors/);

  assert.deepEqual(outcomes(await client.map("failAt40", range(50), { maxErrors: 1 })), expected);
  const input = endless();
  await assert.rejects(client.map("failAt40", input.items, { maxErrors: 1, window: 64 }), {
    reason: "TOO_MANY_ERRORS",
  });
  assert.ok(input.isClosed);
});

test("map rejects if no item had an outcome, and an invalid job reads nothing", async (t) => {
  const { client } = await serverAndClient(t);
  await assert.rejects(client.map("nobody", [1], { workerWaitMs: 10 }), { reason: "NO_WORKER" });
  const input = endless();
  await assert.rejects(client.map("echo", input.items, { rateLimit: "fast" }), {
    reason: "INVALID_REQUEST",
  });
  assert.equal(input.read, 0);
});

for (const kind of ["sync", "async"]) {
  test(`${kind} input is read within the window, and break closes it and cancels the job`, async (t) => {
    const { client } = await serverAndClient(t);
    const hanging = [];
    const hang = (n, task) => (n < 30 ? n : (hanging.push(task), cancellation(task)));
    serve(t, client, { hang });
    const input = endless(kind);
    let [taken, ahead] = [0, 0];
    for await (const { ok } of client.stream("hang", input.items, { window: 10 })) {
      assert.ok(ok);
      await sleep(2);
      ahead = Math.max(ahead, input.read - taken);
      if (++taken < 30) continue;
      await eventually(() => hanging.length > 0);
      break;
    }
    assert.equal(ahead, 10);
    assert.ok(input.isClosed);
    await eventually(() => hanging.every((task) => task.signal.aborted));
  });
}

const STOPS = {
  "return()": (stream) => stream.return(),
  "throw()": (stream) => assert.rejects(stream.throw(new Error("enough")), /enough/),
  "destroying its Readable": (stream) => void Readable.from(stream).destroy(),
};
for (const [name, stop] of Object.entries(STOPS)) {
  test(`${name} ends a stream that waits for a result, or that has not started`, async (t) => {
    const { client } = await serverAndClient(t);
    const started = gate();
    serve(t, client, { hang: (_, task) => (started.resolve(task), cancellation(task)) });
    const input = endless();
    const stream = client.stream("hang", input.items, { window: 2 });
    const next = stream.next();
    const task = await started;
    const stopped = stop(stream);
    await eventually(() => task.signal.aborted && input.isClosed);
    await stopped;
    assert.deepEqual(await next, { done: true, value: undefined });

    const unread = new PassThrough();
    await stop(client.stream("hang", unread));
    await eventually(() => unread.destroyed);
  });
}

test("an input that waits delays neither results nor leaving the loop", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, { echo });
  async function* stuck() {
    yield 1;
    await gate();
  }
  const stream = new PassThrough({ objectMode: true });
  stream.write(1);
  for (const items of [stuck(), stream]) {
    for await (const { value } of client.stream("echo", items)) {
      assert.equal(value, 1);
      break;
    }
  }
  assert.ok(stream.destroyed);
});

test("a slow sync input does not hold up results until the window is full", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, { echo });
  let read = 0;
  function* slow() {
    for (;;) {
      block(11);
      yield read++;
    }
  }
  const stream = client.stream("echo", slow());
  await stream.next();
  await stream.return();
  assert.ok(read < 4096, `${read} items were read`);
});

test("an error from the input reaches the caller, and cancels the job", async (t) => {
  const { server, client } = await serverAndClient(t);
  serve(t, client, { hang: hangFrom(0) });
  const failure = new Error("the disk is gone");
  function* failing() {
    yield 1;
    throw failure;
  }
  async function* failingLater() {
    await sleep(5);
    yield* failing();
  }
  assert.equal((await drain(client.stream("hang", failing()))).error, failure);
  await assert.rejects(client.map("hang", failingLater()), (error) => error === failure);
  const missing = createReadStream(join(temporaryDirectory(t), "missing"));
  await assert.rejects(client.map("hang", missing), { code: "ENOENT" });
  await eventually(async () => (await server.metric("jobs ")) === 0);
});

test("a signal or closing the client stops a job, and leaves no listener", async (t) => {
  const { server, client } = await serverAndClient(t);
  serve(t, client, { hang: hangFrom(5) });
  const controller = new AbortController();
  const { signal } = controller;
  await client.map("hang", range(5), { signal });
  assert.equal(getEventListeners(signal, "abort").length, 0);

  const input = endless();
  const stream = client.stream("hang", input.items, { signal, window: 8 });
  await stream.next();
  controller.abort(new Error("enough"));
  await eventually(async () => input.isClosed && (await server.metric("jobs ")) === 0);
  await assert.rejects(stream.next(), /enough/);
  await assert.rejects(client.map("hang", [1], { signal }), /enough/);

  const closed = assert.rejects(client.map("hang", [5]), /the client is closed/);
  await eventually(() => server.metric("jobs "));
  await client.close();
  await closed;
});

test("a bad argument names itself", async () => {
  const client = new Client();
  const refused = [
    [{ rate_limit: 1 }, TypeError, /"rate_limit" is unknown/],
    [{ format: "toString" }, RangeError, /format must be/],
    [{ window: 0 }, RangeError, /window must be/],
    [{ timeoutMs: 0 }, RangeError, /timeoutMs must be above zero/],
    [{ taskTimeoutMs: "1s" }, TypeError, /taskTimeoutMs must be/],
    [{ retry: 3 }, TypeError, /retry must be an object/],
    [{ retry: { on: [TypeError] } }, TypeError, /name in retry.on must be a string/],
    [{ ordered: 1 }, TypeError, /ordered must be a boolean/],
    [{ itemId: "id" }, TypeError, /itemId must be a function/],
  ];
  for (const [options, { name }, message] of refused) {
    assert.throws(() => client.stream("echo", [], options), { name, message });
  }
  assert.throws(() => client.stream("echo", "text"), /TypeError: items .* not a string: .*\[text]/);
  await assert.rejects(client.map(echo, []), /handler must be a handler's name, not a function/);
  await assert.rejects(client.map("echo", Promise.resolve([])), /items must be .* not a promise/);
});
