import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { status } from "@grpc/grpc-js";

import { connect, eventually, isFree, startServer } from "./support/index.mjs";
import { gate, startProxy } from "./support/proxy.mjs";

const PLENTY = { key: "plenty", limit: "1000000/day fixed" };

async function setUp(t, intercept) {
  const server = await startServer(t);
  const proxy = await startProxy(t, server, intercept);
  return { server, client: connect(t, proxy), requests: proxy.requests };
}

const decideAll = (client, claims, options) =>
  Promise.all(claims.map((claim) => client.tryConsume(claim, options)));
const sizes = (batches) => batches.map(({ requests }) => requests.length);

test("concurrent calls share requests, and each gets its own answer", async (t) => {
  const { client, requests } = await setUp(t);
  const claims = Array.from({ length: 1100 }, (_, n) => ({ key: `k${n % 600}`, limit: "1/day" }));
  const decisions = await decideAll(client, claims);
  decisions.forEach(({ buckets }, n) => assert.equal(buckets[0].key, claims[n].key));
  assert.equal(decisions.filter(({ allowed }) => allowed).length, 600);
  assert.deepEqual(sizes(requests.batchTryConsume).sort(), [100, 250, 250, 250, 250]);
  assert.equal(requests.tryConsume.length, 0);
});

test("a lone call waits for no timer", async (t) => {
  const { client, requests } = await setUp(t);
  // With this, no timer that the client sets ever fires.
  const timers = t.mock.method(globalThis, "setTimeout", () => ({ unref() {} }));
  for (let n = 0; n < 5; n++) await client.tryConsume(PLENTY);
  timers.mock.restore();
  assert.deepEqual([requests.tryConsume.length, requests.batchTryConsume.length], [5, 0]);
});

test("requests that get no answer do not hold up later calls", async (t) => {
  const answer = gate();
  const { client, requests } = await setUp(t, {
    tryConsume: ({ claims }, forward) =>
      claims[0].key === "stalled" ? answer.then(forward) : forward(),
  });
  const stalled = [];
  for (const count of [1, 2, 3]) {
    stalled.push(client.tryConsume({ ...PLENTY, key: "stalled" }));
    await eventually(() => requests.tryConsume.length === count);
  }
  assert.ok((await client.tryConsume(PLENTY)).allowed);
  answer.open();
  await Promise.all(stalled);
});

test("a bad request fails alone", async (t) => {
  const client = connect(t, await startServer(t));
  const huge = { ...PLENTY, key: "k".repeat(5 << 20) };
  const tooMany = Array(3000).fill(PLENTY);
  const calls = [PLENTY, "unknown", PLENTY, [], huge, PLENTY, tooMany, PLENTY];
  const outcomes = await Promise.allSettled(calls.map((claims) => client.tryConsume(claims)));
  const invalid = "INVALID_REQUEST";
  assert.deepEqual(
    outcomes.map(({ value, reason }) => value?.allowed ?? reason.reason),
    [true, "NO_LIMIT", true, invalid, invalid, true, invalid, true],
  );
});

test("batches of many claims or long keys stay within the server's bounds", async (t) => {
  const { client, requests } = await setUp(t);
  const claimsOn = (prefix) =>
    Array.from({ length: 32 }, (_, n) => ({ ...PLENTY, key: prefix + n }));
  await decideAll(client, Array(70).fill(claimsOn("k")));
  assert.equal(Math.max(...sizes(requests.batchTryConsume.splice(0))), 15);
  await decideAll(client, Array(12).fill(claimsOn("語".repeat(300))));
  assert.deepEqual(sizes(requests.batchTryConsume), [3, 3, 3, 3]);
});

test("calls go alone through a proxy that does not serve batches", async (t) => {
  const { client, requests } = await setUp(t, {
    batchTryConsume: () => Promise.reject({ code: status.UNIMPLEMENTED }),
  });
  await decideAll(client, [PLENTY, PLENTY]);
  await decideAll(client, [PLENTY, PLENTY]);
  assert.deepEqual([requests.batchTryConsume.length, requests.tryConsume.length], [1, 4]);
});

test("a batch that may have been decided is not sent again, and leaves no slots", async (t) => {
  const { server, client, requests } = await setUp(t, {
    batchTryConsume: (_, forward) =>
      forward().then(() => Promise.reject({ code: status.UNAVAILABLE })),
  });
  const slots = { key: "slots", limit: "2 concurrent" };
  await assert.rejects(decideAll(client, [slots, slots]), { name: "Unavailable" });
  await eventually(async () => (await server.metric("leases")) === 0);
  assert.deepEqual([requests.batchTryConsume.length, requests.tryConsume.length], [1, 0]);
});

test("aborting calls in a batch frees their slots, and spares the others", async (t) => {
  const [decided, answer] = [gate(), gate()];
  const { client } = await setUp(t, {
    batchTryConsume: (_, forward) => forward().finally(() => (decided.open(), answer)),
  });
  const [mine, theirs] = ["mine", "theirs"].map((key) => ({ key, limit: "1 concurrent" }));
  const controller = new AbortController();
  const aborted = client.tryConsume(mine, { signal: controller.signal });
  const other = client.tryConsume(theirs, { signal: new AbortController().signal });
  await decided;
  controller.abort();
  await assert.rejects(aborted, { name: "AbortError" });
  answer.open();
  assert.ok((await other).allowed);
  await eventually(() => isFree(client, mine));
  assert.ok(!(await isFree(client, theirs)));
});

test("calls go alone after one overtakes a slow batch, and not after a slow server", async (t) => {
  let answer;
  const { client, requests } = await setUp(t, {
    batchTryConsume: (_, forward) => answer.then(forward),
  });
  const countBatchesAfterASlowOne = async (meanwhile) => {
    answer = gate();
    const slow = decideAll(client, [PLENTY, PLENTY]);
    await eventually(() => requests.batchTryConsume.splice(0).length);
    await sleep(300);
    await meanwhile();
    await sleep(150);
    answer.open();
    await slow;
    await decideAll(client, [PLENTY, PLENTY]);
    return requests.batchTryConsume.splice(0).length;
  };
  assert.equal(await countBatchesAfterASlowOne(() => {}), 1);
  assert.equal(await countBatchesAfterASlowOne(() => decideAll(client, [PLENTY, PLENTY])), 0);
});
