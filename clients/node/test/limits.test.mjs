import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";

import { Client, PacelineError, RateLimited, Rejected } from "paceline";

import { eventually, isFree, serverAndClient } from "./support/index.mjs";

const DAY_MS = 86_400_000;
const DAILY = { key: "daily", limit: "1/day" };
const SLOT = { key: "slot", limit: "1 concurrent" };

const isAlmost = (ms, expected) => ms <= expected && ms > expected - 120_000;

test("tryConsume allows what the limit has, and then says when to come back", async (t) => {
  const { client } = await serverAndClient(t);
  const claim = { key: "user/42", limit: "1/day burst 3", tokens: 2 };
  const first = await client.tryConsume(claim);
  assert.deepEqual([first.allowed, first.retryAfterMs, first.lost], [true, 0, false]);

  const { allowed, retryAfterMs, buckets, release } = await client.tryConsume(claim);
  assert.ok(!allowed && isAlmost(retryAfterMs, DAY_MS));
  const [{ remaining, fullAfterMs, ...bucket }] = buckets;
  assert.ok(Math.floor(remaining) === 1 && isAlmost(fullAfterMs, 2 * DAY_MS));
  assert.deepEqual(bucket, {
    key: "user/42",
    limit: { rate: 1, perMs: DAY_MS, capacity: 3 },
    limitSpec: undefined,
    pausedForMs: undefined,
    exceeded: true,
    parts: [],
  });
  await release();
});

test("claims are a key, a claim or an array, and are granted together", async (t) => {
  const config = `
    limits = [{ key = "user/*", rate = "1/day" }, { key = "free", unlimited = true }]`;
  const { client } = await serverAndClient(t, { config });
  assert.equal((await client.tryConsume("free")).buckets[0].remaining, Infinity);
  assert.ok((await client.tryConsume("user/é😀")).allowed);
  const { buckets } = await client.tryConsume([DAILY, "user/é😀"]);
  const exceeded = buckets.map(({ key, exceeded }) => [key, exceeded]);
  assert.deepEqual(Object.fromEntries(exceeded), { daily: false, "user/é😀": true });
  assert.ok((await client.tryConsume(DAILY)).allowed);

  const perSecond = await client.tryConsume({ key: "number", limit: 2.5 });
  assert.deepEqual(perSecond.buckets[0].limit, { rate: 2.5, perMs: 1000, capacity: 1 });
  const large = { key: "large", limit: "1000000000000/day fixed; 2 concurrent", tokens: 0 };
  const { parts } = (await client.tryConsume(large)).buckets[0];
  assert.deepEqual(new Set(parts.map(({ limit }) => limit.capacity)), new Set([1e12, 2]));
  const spare = { key: "spare", limit: "1/day burst 2", headroom: 1 };
  assert.ok((await client.tryConsume(spare)).allowed && !(await client.tryConsume(spare)).allowed);
});

test("acquire serves higher priorities first, and reports the wait", async (t) => {
  const { server, client } = await serverAndClient(t);
  const held = await client.acquire(SLOT);
  const order = [];
  const waiters = [-1, 5, 0].map((priority) =>
    client.run(SLOT, ({ waitedMs }) => order.push(waitedMs > 0 && priority), { priority }),
  );
  await eventually(async () => (await server.metric("waiters")) === 3);
  await held.release();
  await Promise.all(waiters);
  assert.deepEqual(order, [5, 0, -1]);
});

test("acquire fails with RateLimited if the tokens cannot come within maxWaitMs", async (t) => {
  const { client } = await serverAndClient(t);
  await client.acquire(DAILY, { maxWaitMs: Infinity });
  for (const maxWaitMs of [0, 1500.5]) {
    const error = await client.acquire(DAILY, { maxWaitMs }).catch((error) => error);
    assert.ok(error instanceof RateLimited && error instanceof PacelineError);
    assert.deepEqual([error.name, error.reason], ["RateLimited", "RATE_LIMITED"]);
    assert.match(error.message, /maxWaitMs/);
    assert.ok(isAlmost(error.retryAfterMs, DAY_MS));
  }
});

test("run holds the slot for as long as its action, however that ends", async (t) => {
  const { client } = await serverAndClient(t);
  assert.equal(await client.run(SLOT, () => isFree(client, SLOT)), false);
  const failure = new Error("the action failed");
  const running = client.run(SLOT, () => Promise.reject(failure), { maxWaitMs: 0 });
  await assert.rejects(running, (error) => error === failure);
  assert.ok(await isFree(client, SLOT));
});

test("an aborted acquire leaves the queue, however soon it is aborted", async (t) => {
  const { server, client } = await serverAndClient(t);
  await client.acquire(DAILY);
  const abortAfter = async (wait) => {
    const controller = new AbortController();
    const waiting = client.acquire(DAILY, { signal: controller.signal });
    await wait();
    controller.abort("no longer needed");
    await assert.rejects(waiting, (reason) => reason === "no longer needed");
  };
  await abortAfter(() => eventually(async () => (await server.metric("waiters")) === 1));
  for (let microtasks = 0; microtasks < 12; microtasks++) {
    await abortAfter(async () => {
      for (let count = 0; count < microtasks; count++) await null;
    });
  }
  await client.adjust("other", 0, { limit: 1 });
  await eventually(async () => (await server.metric("waiters")) === 0);
});

test("a call that is aborted before it is sent takes nothing", async (t) => {
  const { client } = await serverAndClient(t);
  await client.tryConsume({ ...DAILY, tokens: 0 });
  const controller = new AbortController();
  const { signal } = controller;
  const startCalls = () => [
    client.tryConsume(DAILY, { signal }),
    client.acquire(DAILY, { signal }),
    client.run(DAILY, assert.fail, { signal }),
    client.adjust("daily", -1, { limit: "1/day", signal }),
    client.pause("daily", DAY_MS, { limit: "1/day", signal }),
  ];
  const started = startCalls();
  controller.abort();
  const calls = [...started, ...startCalls()];
  await Promise.all(calls.map((call) => assert.rejects(call, { name: "AbortError" })));
  await client.adjust("other", 0, { limit: 1 });
  assert.ok((await client.tryConsume(DAILY)).allowed);
});

test("calls share one listener on a signal, and leave none", async (t) => {
  const { client } = await serverAndClient(t);
  const { signal } = new AbortController();
  const claim = { key: "k", limit: "100/day fixed" };
  const calls = Array.from({ length: 20 }, () => [
    client.tryConsume(claim, { signal }),
    client.acquire(claim, { signal }),
    client.tryConsume("unknown", { signal }),
  ]);
  assert.equal(getEventListeners(signal, "abort").length, 1);
  await Promise.allSettled(calls.flat());
  assert.equal(getEventListeners(signal, "abort").length, 0);
});

test("adjust corrects a balance, and pause stops a bucket", async (t) => {
  const { client } = await serverAndClient(t);
  const limit = "10/day fixed";
  assert.equal((await client.adjust("k", -14, { limit })).remaining, -4);
  assert.equal((await client.adjust("k", 12, { limit })).remaining, 8);
  const lowered = await client.adjust("k", 0, { limit, atMost: 3, resetsAfterMs: DAY_MS / 2 });
  assert.ok(lowered.remaining === 3 && isAlmost(lowered.fullAfterMs, DAY_MS / 2));

  assert.ok(isAlmost(await client.pause("k", 3_600_000, { limit }), 3_600_000));
  assert.ok(isAlmost(await client.pause("k", 1, { limit }), 3_600_000));
  const { allowed, buckets } = await client.tryConsume({ key: "k", limit });
  assert.ok(!allowed && isAlmost(buckets[0].pausedForMs, 3_600_000));
});

test("a call that the server rejects has its reason", async (t) => {
  const { client } = await serverAndClient(t);
  for (const [claims, reason, message] of [
    ["unknown", "NO_LIMIT", /in Node, pass a limit/],
    [{ ...DAILY, tokens: 2 }, "EXCEEDS_CAPACITY", /in Node, .*burst/],
    [{ key: "k", limit: "often" }, "INVALID_REQUEST", /in Node, .*notation/],
    [[], "INVALID_REQUEST", /^(?!.*in Node)/],
  ]) {
    for (const method of ["tryConsume", "acquire"]) {
      const error = await client[method](claims).catch((error) => error);
      assert.ok(error instanceof Rejected);
      assert.equal(error.reason, reason);
      assert.match(error.message, message);
    }
  }
});

test("a bad argument is named, before anything is sent", async () => {
  const client = new Client();
  await client.close();
  for (const [call, name, message] of [
    [() => client.tryConsume(), "TypeError", /a claim must be a key or an object/],
    [() => client.tryConsume(new Array(1)), "TypeError", /a claim must be/],
    [() => client.tryConsume([["a"]]), "TypeError", /not an array/],
    [() => client.tryConsume({ limit: 1 }), "TypeError", /key must be a string/],
    [() => client.tryConsume({ key: "k", cost: 1 }), "TypeError", /"cost" is unknown/],
    [() => client.tryConsume({ key: "k", tokens: 0.5 }), "RangeError", /tokens must be/],
    [() => client.tryConsume({ key: "k", headroom: -1 }), "RangeError", /headroom must be/],
    [() => client.tryConsume({ key: "k", limit: NaN }), "RangeError", /limit must be/],
    [() => client.tryConsume({ key: "k", limit: "" }), "RangeError", /limit is empty/],
    [() => client.tryConsume("k", { priority: 2 ** 31 }), "RangeError", /priority must be/],
    [() => client.tryConsume("k", { signal: {} }), "TypeError", /an AbortSignal/],
    [() => client.tryConsume("a", "b"), "TypeError", /options must be an object/],
    [() => client.acquire("k", AbortSignal.abort()), "TypeError", /pass { signal }/],
    [() => client.acquire("k", { maxWait: 1 }), "TypeError", /use maxWaitMs/],
    [() => client.acquire("k", { maxWaitMs: -1 }), "RangeError", /maxWaitMs must be/],
    [() => client.run("k", Promise.resolve()), "TypeError", /a function, not a promise/],
    [() => client.adjust("k", "1"), "TypeError", /tokens must be/],
    [() => client.pause("k"), "TypeError", /milliseconds/],
  ]) {
    await assert.rejects(call, { name, message });
  }
});
