// What quotaFetch charges, with a real server and responses that each test writes out.

import assert from "node:assert/strict";
import { test } from "node:test";

import { quotaFetch, RateLimited, Unavailable } from "paceline";

import { fileScope } from "./support/file-scope.mjs";
import { connect, eventually, serverAndClient } from "./support/index.mjs";
import { newQuota } from "./support/quota.mjs";

const URL = "http://provider.test/";
/** Its estimate is 1,000 tokens. */
const POST = { method: "POST", body: JSON.stringify({ prompt: "four", max_tokens: 999 }) };
const EVENTS = { "content-type": "text/event-stream" };

const config = '[[limits]]\nkey = "configured"\nrate = "1/day"\ncapacity = 300\n';
const { server, client } = await serverAndClient(fileScope, { config });

const usage = (tokens) => JSON.stringify({ usage: { total_tokens: tokens } });
const events = (...all) => all.map((one) => `data: ${JSON.stringify(one)}\r\n\r\n`).join("");

/** Returns a fetch whose response yields these strings, and throws these errors. */
function answering(chunks, init) {
  async function* body() {
    for (const chunk of chunks) {
      if (chunk instanceof Error) throw chunk;
      yield Buffer.from(chunk);
    }
  }
  return async () => new Response(ReadableStream.from(body()), init);
}

/** Posts on a new quota, reads the response, and returns the quota. */
async function send(chunks, init, options, request = POST) {
  const quota = newQuota(client, { fetch: answering(chunks, init), ...options });
  const response = await quota.fetch(URL, request);
  assert.ok((await response.text()) === chunks.join(""));
  return quota;
}

const balanceAfter = async (...args) => (await send(...args)).balance();

test("the real cost is settled as far as the headers allow", async () => {
  for (const [cost, reported, expected] of [
    [100, undefined, 9900],
    [3000, undefined, 7000],
    [100, 50_000, 9900],
    // The provider kept its own estimate, or part of it.
    [100, 9000, 9000],
    [100, 9500, 9500],
    // Others use the provider's quota too.
    [100, 400, 400],
    // The report already includes the cost, which must not be taken twice.
    [3000, 7000, 7000],
    [3000, 8500, 7000],
  ]) {
    const headers = reported && { "x-ratelimit-remaining-tokens": reported };
    assert.equal(await balanceAfter([usage(cost)], { headers }), expected, `${cost}, ${reported}`);
  }
});

test("an old report allows no refund after others have spent it", async () => {
  const headers = { "x-ratelimit-remaining-tokens": "5000" };
  const quota = newQuota(client, { fetch: answering([usage(10)], { headers }) });
  const response = await quota.fetch(URL, POST);
  assert.equal(await quota.balance(), 5000);
  await client.adjust(quota.tokens.key, -5000, { limit: quota.tokens.limit });
  await response.text();
  assert.equal(await quota.balance(), 0);
});

test("the refunds of concurrent requests add up to no more than the report", async () => {
  const fetch = answering([usage(10)], { headers: { "x-ratelimit-remaining-tokens": "9200" } });
  const quota = newQuota(client, { requests: undefined, fetch });
  const responses = [await quota.fetch(URL, POST), await quota.fetch(URL, POST)];
  await client.adjust(quota.tokens.key, 1000, { limit: quota.tokens.limit });
  for (const response of responses) await response.text();
  assert.equal(await quota.balance(), 9200);
});

test("a fixed window ends when the provider's does", async () => {
  const headers = { "x-ratelimit-remaining": "12", "x-ratelimit-reset": "600" };
  const requests = { key: "github", limit: "5000/hour fixed" };
  const quota = await send([], { headers }, { requests, tokens: undefined });
  const { remaining, fullAfterMs } = await quota.bucket("requests");
  assert.equal(remaining, 12);
  assert.ok(fullAfterMs > 500_000 && fullAfterMs <= 600_000, `${fullAfterMs}`);
});

test("events are read wherever their chunks end", async () => {
  const counts = { input_tokens: 30, cache_read_input_tokens: 500, output_tokens: 1 };
  const body =
    events(
      { type: "message_start", message: { usage: counts } },
      { type: "content_block_delta", delta: { text: '"usage": {"total_tokens": 9}' } },
    ) + 'data: {"type": "message_delta",\r\ndata: "usage": {"output_tokens": 40}}\r\n\r\n';
  assert.equal(await balanceAfter(["", ...body], { headers: EVENTS }), 9930);
});

test("Gemini's last event settles the cost", async () => {
  const last = { candidates: [{ finishReason: "STOP" }], usageMetadata: { totalTokenCount: 70 } };
  assert.equal(await balanceAfter([events(last)], { headers: EVENTS }), 9930);
});

test("a stream that is cut short is never refunded", async () => {
  for (const [soFar, expected] of [
    [30, 9000],
    [3000, 7000],
  ]) {
    const start = events({ type: "message_start", message: { usage: { input_tokens: soFar } } });
    const fetch = answering([start, new Error("reset")], { headers: EVENTS });
    const quota = newQuota(client, { fetch });
    await assert.rejects((await quota.fetch(URL, POST)).text(), /reset/);
    assert.deepEqual([await quota.balance(), await quota.isSlotFree()], [expected, true]);
  }
});

test("the usage is found at the end of a large body", async () => {
  const numbers = Array(10).fill("0.25,".repeat(100_000));
  const end = '0], "usage": {"details": {"cached": 0}, "total_tokens": 70}}';
  assert.equal(await balanceAfter(['{"data": [', ...numbers, end]), 9930);
});

test("the estimate stands without a usage", async () => {
  for (const body of ["", "{", "[1]", "null", '{"usage": 3}', usage("3"), usage(-1)]) {
    assert.equal(await balanceAfter([body]), 9000, body);
  }
  assert.equal(await balanceAfter([usage(70)], { headers: { "content-type": "text/html" } }), 9000);
});

test("fetching an earlier result is not charged its usage", async () => {
  assert.equal(await balanceAfter([usage(5000)], {}, {}, {}), 9999);
});

test("only a refused request gets its tokens back", async () => {
  for (const [status, expected] of [
    [302, 10_000],
    [400, 10_000],
    [429, 10_000],
    [500, 9000],
  ]) {
    assert.equal(await balanceAfter(["{}"], { status }), expected, `${status}`);
  }
});

test("a throttle pauses another client's request, even one with no estimate", async (t) => {
  const init = { status: 429, headers: { "retry-after": "600" } };
  const { tokens } = await send([], init, { requests: undefined });
  const other = quotaFetch(connect(t, server), { tokens, maxWaitMs: 0, fetch: assert.fail });
  await assert.rejects(other(URL), (error) => {
    return error instanceof RateLimited && error.retryAfterMs > 500_000;
  });
});

test("a long 429 is passed on whole", async () => {
  const chunks = [..."0123456789"].map((digit) => digit.repeat(30_000));
  assert.equal(await balanceAfter(chunks, { status: 429 }), 10_000);
});

test("a 429 whose body fails or stalls still pauses", async () => {
  const init = { status: 429, headers: { "retry-after": "600" } };
  const failing = newQuota(client, { fetch: answering(["{", new Error("reset")], init) });
  await assert.rejects((await failing.fetch(URL, POST)).text(), /reset/);
  const stalling = newQuota(client, {
    fetch: async () => new Response(new ReadableStream(), init),
  });
  await (await stalling.fetch(URL, POST)).body.cancel();
  for (const quota of [failing, stalling]) assert.ok((await quota.bucket()).pausedForMs > 500_000);
});

test("an estimate above the capacity becomes debt before the request is sent", async () => {
  const fetch = async () =>
    Response.json({ was: await quota.balance(), ...JSON.parse(usage(800)) });
  const quota = newQuota(client, { tokens: { key: "configured", headroom: 20 }, fetch });
  assert.equal((await (await quota.fetch(URL, POST)).json()).was, -700);
  assert.equal(await quota.balance(), -500);
});

test("an estimate must fit the smallest of a key's limits", async () => {
  // The larger limit has fewer tokens left, so it is the one that the key's state describes.
  const tokens = { key: "several", limit: "100000/second burst 300; 1/day burst 5000" };
  const quota = newQuota(client, { tokens, maxWaitMs: 0, fetch: assert.fail });
  await client.adjust(tokens.key, -4800, { limit: tokens.limit });
  await eventually(async () => (await quota.bucket()).limit.capacity === 5000);
  // The claim is now possible, and only has to wait.
  await assert.rejects(quota.fetch(URL, POST), RateLimited);
});

test("the estimate is the prompt and the longest answer", async () => {
  const x400 = "x".repeat(400);
  for (const [json, expected] of [
    [{ messages: [{ content: x400 }], system: "y".repeat(40), max_tokens: 50, n: 2 }, 210],
    [{ input: x400 }, 356],
    [{ input: [[1, 2, 3]], model: "text-embedding-3-small" }, 3],
    [{ input: [{ image_url: `data:${"A".repeat(1e5)}` }], max_output_tokens: 5 }, 1005],
    [{ contents: [{ text: "é".repeat(200) }], generationConfig: { maxOutputTokens: 7 } }, 107],
    [{ prompt: "", max_tokens: "many", n: -1 }, 256],
    [{ title: "not for an LLM" }, 1],
    [[], 1],
  ]) {
    const request = { method: "POST", body: JSON.stringify(json) };
    assert.equal(10_000 - (await balanceAfter([], {}, {}, request)), expected);
  }
});

test("the estimate can be replaced, and is rounded up", async () => {
  const request = { method: "POST", body: "x".repeat(77) };
  assert.equal(await balanceAfter([], {}, { estimate: (body) => body.length / 2 }, request), 9961);
  await assert.rejects(send([], {}, { estimate: () => NaN }), /RangeError: the result of estimate/);
  await assert.rejects(send([], {}, { estimate: async () => 1 }), /TypeError: .* not a promise/);
});

test("a response outlives the limiter, but no request is sent without it", async (t) => {
  const { server, client } = await serverAndClient(t);
  const warnings = t.mock.method(process, "emitWarning", () => {}).mock;
  const fetch = t.mock.fn(async () => {
    await server.kill();
    return Response.json(JSON.parse(usage(70)));
  });
  const quota = newQuota(client, { fetch });
  assert.equal(await (await quota.fetch(URL, POST)).text(), usage(70));
  await eventually(() => warnings.callCount() > 0);
  assert.match(warnings.calls[0].arguments[0], /not reported to the rate limiter: cannot reach/);
  await assert.rejects(quota.fetch(URL, POST), Unavailable);
  assert.equal(fetch.mock.callCount(), 1);
});

test("bad arguments are named", () => {
  assert.throws(() => quotaFetch({}, { requests: "a" }), /TypeError: client must be a Client/);
  for (const [options, message] of [
    [undefined, /TypeError: options must be an object/],
    [{}, /TypeError: quotaFetch needs a claim/],
    [{ requests: "a", tokens: { key: "a" } }, /RangeError: .* use two keys/],
    [{ requests: ["a"] }, /TypeError: requests must be one key or claim/],
    [{ tokens: { key: "a", limit: -1 } }, /RangeError: limit/],
    [{ requests: "a", estimate: 5 }, /TypeError: estimate/],
    [{ requests: "a", fetch: "x" }, /TypeError: fetch/],
    [{ requests: "a", maxWaitMs: -1 }, /RangeError: maxWaitMs/],
    [{ requests: "a", priority: 0.5 }, /RangeError: priority/],
    [{ requests: "a", maxWait: 1 }, /TypeError: "maxWait" is unknown/],
  ]) {
    assert.throws(() => quotaFetch(client, options), message);
  }
});
