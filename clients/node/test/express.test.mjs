// The middleware in real Express apps, with a real server.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { connect as connectSocket } from "node:net";
import { describe, test } from "node:test";

import express5 from "express";
import express4 from "express4";
import { rateLimit } from "paceline";

import { fileScope } from "./support/file-scope.mjs";
import { listen } from "./support/http.mjs";
import { eventually, isFree, serverAndClient, TIMEOUT_MS } from "./support/index.mjs";
import { block, captureWarnings, collectGarbage } from "./support/runtime.mjs";

const config = '[[limits]]\nkey = "banned"\ndeny = true\n';
const { server, client } = await serverAndClient(fileScope, { config });

const claimOf = (limit, fields) => ({ key: randomUUID(), limit, ...fields });
const limitHeaders = ({ headers }) =>
  Object.fromEntries([...headers].filter(([name]) => /^(ratelimit|retry-after)/.test(name)));
const waiters = () => server.metric("waiters");

/** Starts an app. `held` has the responses of `/hold`, which have sent only their first part. */
async function startApp(t, express, claims, { limiter = client, ...options } = {}) {
  const held = [];
  const app = express();
  const claimsOf = typeof claims === "function" ? claims : () => claims;
  app.use(rateLimit(limiter, { claims: claimsOf, timeoutMs: TIMEOUT_MS, ...options }));
  app.get("/hold", (_, response) => held.push(response) && response.write("start"));
  app.get("/own", (_, response) => response.set("RateLimit-Remaining", "7").end());
  app.get("/throw", () => assert.fail("the route failed"));
  app.use((_, response) => response.send("hello"));
  app.use((error, _, response, next) =>
    response.headersSent ? next(error) : response.status(500).send(error.message),
  );
  const url = await listen(t, app);
  return { url, held, get: (path = "/", init) => fetch(url + path, init) };
}

for (const [version, express] of Object.entries({ 4: express4, 5: express5 })) {
  describe(`Express ${version}`, () => {
    test("a request over its limit gets an empty 429 with the headers", async (t) => {
      const claims = async (request) => ({ key: version + request.get("user"), limit: "1/hour" });
      const { get } = await startApp(t, express, claims);
      const as = (user) => get("/", { headers: { user } });
      const [served, refused, other] = [await as("a"), await as("a"), await as("b")];
      assert.deepEqual([served.status, await served.text(), other.status], [200, "hello", 200]);
      assert.deepEqual(limitHeaders(served), {
        ratelimit: '"default";r=0;t=3600',
        "ratelimit-limit": "1",
        "ratelimit-policy": '"default";q=1;w=3600',
        "ratelimit-remaining": "0",
        "ratelimit-reset": "3600",
      });
      assert.deepEqual([refused.status, await refused.text()], [429, ""]);
      const wait = refused.headers.get("retry-after");
      assert.ok(wait > 3500 && wait <= 3600, wait);
      assert.equal(refused.headers.get("ratelimit"), `"default";r=0;t=${wait}`);
    });

    test("an error from claims, or a claim of the wrong type, goes to the app", async (t) => {
      for (const [claims, message] of [
        [() => assert.fail("thrown"), /thrown/],
        [async () => assert.fail("rejected"), /rejected/],
        [() => Promise.reject(), /undefined/],
        [() => ({ key: undefined }), /key must be a string/],
      ]) {
        const response = await (await startApp(t, express, claims)).get();
        assert.equal(response.status, 500);
        assert.match(await response.text(), message);
      }
    });

    test("slots are held until the response ends, fails or loses its client", async (t) => {
      const slot = claimOf("1 concurrent");
      const { get, held } = await startApp(t, express, slot);
      for (const end of [
        () => held.pop().end(),
        () => held.pop().destroy(),
        (response) => response.body.cancel(),
      ]) {
        const response = await get("/hold");
        await collectGarbage();
        assert.equal((await get()).status, 429);
        await end(response);
        await eventually(() => isFree(client, slot));
      }
      assert.equal((await get("/throw")).status, 500);
      await eventually(() => isFree(client, slot));
    });
  });
}

const guard = (t, ...args) => startApp(t, express5, ...args);

test("the headers are those of the server's JSON API", async (t) => {
  for (const limits of [
    ["3/hour burst 2"],
    ["7/day burst 5"],
    ["0.3/minute"],
    ["5000/second burst 2"],
    ["2/hour sliding"],
    ["2/hour fixed"],
    ["2 concurrent"],
    ["9/day sliding; 2/hour burst 3"],
    ["9/day burst 9", "4/hour sliding"],
  ]) {
    const claims = limits.map((limit) => claimOf(limit));
    const twins = limits.map((limit) => ({ key: randomUUID(), limit_spec: limit }));
    const expected = await fetch(`http://${server.httpAddress}/v1/try-consume`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ claims: twins, lease: {} }),
    });
    assert.equal(expected.status, 200, await expected.text());
    const response = await (await guard(t, claims)).get();
    assert.deepEqual(limitHeaders(response), limitHeaders(expected), limits.join());
  }
});

test("the headers describe the bucket that refused, which has nothing while paused", async (t) => {
  const paused = claimOf("50/day sliding");
  await client.pause(paused.key, 600_000, { limit: paused.limit });
  const headers = limitHeaders(await (await guard(t, [claimOf("1/hour"), paused])).get());
  assert.deepEqual([headers["ratelimit-limit"], headers["ratelimit-remaining"]], ["50", "0"]);
});

test("the app's own headers are kept", async (t) => {
  const headers = limitHeaders(await (await guard(t, claimOf("2/hour fixed"))).get("/own"));
  assert.deepEqual([headers["ratelimit-limit"], headers["ratelimit-remaining"]], ["2", "7"]);
});

test("a gRPC request is refused with a gRPC status", async (t) => {
  const { get } = await guard(t, claimOf("1/hour"));
  await get();
  const { status, headers } = await get("/", {
    headers: { "content-type": "application/grpc-web" },
  });
  assert.deepEqual([status, headers.get("grpc-status")], [200, "8"]);
  assert.match(atob(headers.get("grpc-status-details-bin")), /google\.rpc\.RetryInfo/);
});

test("errors that a caller can provoke never fail open, and each is reported once", async (t) => {
  const warnings = captureWarnings(t);
  for (const [claims, status, warning] of [
    ["banned", 403, /403: KEY_DENIED: .*configuration/],
    ["", 400, /400: INVALID_REQUEST: .*1,024 bytes/],
    [{ key: "secret".repeat(400), limit: 1 }, 400, /1,024 bytes/],
    [{ key: "secret", limit: "100/minuet" }, 400, /notation/],
    [{ key: "secret", limit: 1, tokens: 2 }, 429, /429: EXCEEDS_CAPACITY: .*burst/],
  ]) {
    const { get } = await guard(t, claims, { onFailure: "allow" });
    for (const response of [await get(), await get()]) {
      assert.deepEqual([response.status, limitHeaders(response)], [status, {}]);
    }
    assert.equal(warnings.length, 1);
    assert.match(warnings[0], warning);
    assert.doesNotMatch(warnings.pop(), /secret|banned/);
  }
});

test("a blocked event loop does not let a request past its limit", async (t) => {
  const claim = claimOf("1/hour");
  await client.tryConsume(claim);
  const claims = () => (setImmediate(block, 2100), claim);
  const { get } = await guard(t, claims, { timeoutMs: 2000 });
  assert.equal((await get()).status, 429);
});

for (const outage of ["down", "frozen"]) {
  test(`onFailure applies to requests with claims while the limiter is ${outage}`, async (t) => {
    captureWarnings(t);
    const { server, client: limiter } = await serverAndClient(t);
    await limiter.tryConsume(claimOf(1));
    await (outage === "down" ? server.kill() : server.freeze());
    for (const [claims, onFailure, status] of [
      [claimOf(1), undefined, 200],
      [claimOf(1), "allow", 200],
      [claimOf(1), "refuse", 503],
      [undefined, "refuse", 200],
      [null, "refuse", 200],
      [[], "refuse", 200],
    ]) {
      const response = await (await guard(t, claims, { limiter, onFailure, timeoutMs: 50 })).get();
      assert.deepEqual([response.status, limitHeaders(response)], [status, {}]);
    }
  });
}

test("an outage is reported when it starts and ends, without the key", async (t) => {
  const warnings = captureWarnings(t);
  const { get } = await guard(t, ({ path }) => (path === "/" ? "secret" : claimOf(1)));
  for (const path of ["/", "/", "/limited", "/limited"]) await get(path);
  assert.deepEqual(warnings, [
    'the rate limiter made no decision, and onFailure is "allow": ' +
      "NO_LIMIT: pass a limit with the key, or configure the key on the server",
    "the rate limiter is making decisions again",
  ]);
});

test("maxWaitMs delays a request for a slot, unless its client disconnects", async (t) => {
  const slot = claimOf("1 concurrent");
  const { get, held } = await guard(t, slot, { maxWaitMs: TIMEOUT_MS });
  const permit = await client.acquire(slot);
  const controller = new AbortController();
  const abandoned = get("/hold", { signal: controller.signal });
  await eventually(async () => (await waiters()) === 1);
  controller.abort();
  await assert.rejects(abandoned);
  await eventually(async () => (await waiters()) === 0);

  const delayed = get();
  await eventually(async () => (await waiters()) === 1);
  await permit.release();
  assert.deepEqual([(await delayed).status, held.length], [200, 0]);
});

test("a request that has waited in vain is refused", async (t) => {
  const slot = claimOf("1 concurrent");
  const { get } = await guard(t, slot, { maxWaitMs: 20 });
  const permit = await client.acquire(slot);
  const { status, headers } = await get();
  assert.deepEqual([status, headers.get("retry-after")], [429, "1"]);
  await permit.release();
});

test("pipelined requests free their slots when their connection closes", async (t) => {
  const slots = claimOf("12 concurrent");
  const { url, held } = await guard(t, slots);
  const socket = connectSocket(new URL(url).port, "127.0.0.1");
  socket.write("GET /hold HTTP/1.1\r\nHost: app\r\n\r\n".repeat(12));
  await eventually(() => held.length === 12);
  socket.destroy();
  await eventually(
    async () => (await client.adjust(slots.key, 0, { limit: slots.limit })).remaining === 12,
  );
});

test("a client that disconnects while its claims are computed is not served", async (t) => {
  const [slot, controller] = [claimOf("1 concurrent"), new AbortController()];
  let isComputed = false;
  const { get, held } = await guard(t, async ({ socket }) => {
    controller.abort();
    isComputed = await eventually(() => socket.closed);
    return slot;
  });
  await assert.rejects(get("/hold", { signal: controller.signal }));
  await eventually(() => isComputed);
  assert.deepEqual([await isFree(client, slot), held.length], [true, 0]);
});

test("bad arguments are named", () => {
  const claims = () => "key";
  assert.throws(() => rateLimit({ claims }), /TypeError: client must be a Client/);
  for (const [options, message] of [
    [{}, /TypeError: claims must be a function/],
    [{ claims, onFailure: "deny" }, /RangeError: onFailure must be "allow" or "refuse"/],
    [{ claims, timeoutMs: 0 }, /RangeError: timeoutMs/],
    [{ claims, maxWaitMs: "1s" }, /TypeError: maxWaitMs/],
    [{ claims, windowMs: 1 }, /TypeError: "windowMs" is unknown/],
  ]) {
    assert.throws(() => rateLimit(client, options), message);
  }
});
