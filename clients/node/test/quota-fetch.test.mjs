// quotaFetch as a replacement for fetch, over real sockets.

import assert from "node:assert/strict";
import { getEventListeners, once } from "node:events";
import { createServer } from "node:http";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import { fileScope } from "./support/file-scope.mjs";
import { listen } from "./support/http.mjs";
import { eventually, serverAndClient } from "./support/index.mjs";
import { newQuota } from "./support/quota.mjs";
import { captureWarnings, collectGarbage } from "./support/runtime.mjs";

/** Its estimate is 1,000 tokens. */
const PROMPT = JSON.stringify({ prompt: "four", max_tokens: 999 });
const POST = { method: "POST", body: PROMPT };
const USAGE = JSON.stringify({ usage: { total_tokens: 70 } });

const { server, client } = await serverAndClient(fileScope);
/** The responses of `/stall` and `/silent` whose connections are open. */
const stalled = new Set();
const url = await listen(fileScope, async (request, response) => {
  const body = await text(request);
  const [, route, argument] = request.url.split("/");
  if (route === "echo") {
    response.end(JSON.stringify({ body, argument, method: request.method, ...request.headers }));
  } else if (route === "status") {
    response.writeHead(Number(argument), { location: "/usage" }).end("body");
  } else if (route === "usage") {
    const headers = { "content-encoding": "gzip", "set-cookie": ["a=1", "b=2"] };
    response.writeHead(201, "Made", headers).end(gzipSync(USAGE));
  } else {
    stalled.add(response.on("close", () => stalled.delete(response)));
    if (route === "stall") response.write("start");
  }
});

test("the response and its clones are like fetch's", async () => {
  const fieldsOf = async (response) => ({
    isResponse: response instanceof Response && response.constructor === Response,
    fields: ["url", "redirected", "status", "statusText", "ok", "type"].map((it) => response[it]),
    headers: [...response.headers].filter(([name]) => name !== "date"),
    hasBody: response.body !== null,
    text: await response.text(),
  });
  const quota = newQuota(client);
  for (const [path, init] of [
    ["status/307", POST],
    ["status/307", { redirect: "manual" }],
    ["status/204"],
    ["status/404"],
    ["status/999"],
    ["usage", { method: "HEAD" }],
  ]) {
    const expected = await fieldsOf(await fetch(`${url}/${path}`, init));
    const response = await quota.fetch(`${url}/${path}`, init);
    const clone = response.clone();
    for (const one of [clone.clone(), clone, response]) {
      assert.deepEqual(await fieldsOf(one), expected);
    }
    assert.ok(await quota.isSlotFree(), path);
  }
});

test("every kind of body is sent as it is, and estimated if it is in memory", async () => {
  const echo = `${url}/echo`;
  const post = (body) => ({ method: "PUT", body, duplex: "half", headers: { "x-own": "1" } });
  const stream = () => new Blob([PROMPT]).stream();
  const form = new FormData();
  form.set("file", new Blob([PROMPT]));
  for (const [name, cost, ...args] of [
    ["string", 1000, new URL(echo), post(PROMPT)],
    ["Buffer", 1000, echo, post(Buffer.from(PROMPT))],
    ["ArrayBuffer", 1000, echo, post(new TextEncoder().encode(PROMPT).buffer)],
    ["Blob", 1000, echo, post(new Blob([PROMPT]))],
    ["Request", 1000, new Request(echo, post(PROMPT))],
    ["overridden Request", 1000, new Request(echo, post("other")), { body: PROMPT }],
    ["inherited options", 1000, echo, Object.create(post(PROMPT))],
    ["Request as the options", 1, echo, new Request(echo, post(PROMPT))],
    ["web stream", 1, echo, post(stream())],
    ["Node stream", 1, echo, post(Readable.from([Buffer.from(PROMPT)]))],
    ["FormData", 1, echo, post(form)],
    ["Request with a stream", 1, new Request(echo, post(stream()))],
    ["Request with a form", 1, new Request(echo, post(form))],
  ]) {
    const quota = newQuota(client);
    const sent = await (await quota.fetch(...args)).json();
    assert.ok(sent.body.includes(PROMPT), name);
    assert.deepEqual([sent.method, sent["x-own"]], ["PUT", "1"], name);
    assert.equal(10_000 - (await quota.balance()), cost, name);
  }
});

test("a Request's body is sent again after a redirect, and its cost is settled", async () => {
  const quota = newQuota(client);
  assert.equal(await (await quota.fetch(new Request(`${url}/status/307`, POST))).text(), USAGE);
  assert.equal(await quota.balance(), 9930);
});

test("a waiting request keeps the URL and headers that it was given", async () => {
  const quota = newQuota(client);
  const [address, headers] = [new URL(url), new Headers()];
  const calls = ["1", "2"].map(async (page) => {
    address.pathname = `/echo/${page}`;
    headers.set("page", page);
    const sent = await (await quota.fetch(address, { headers })).json();
    return sent.argument + sent.page;
  });
  assert.deepEqual(await Promise.all(calls), ["11", "22"]);
});

test("a waiting request keeps the body, and the Request's headers, that it was given", async () => {
  const quota = newQuota(client);
  const send = async (...args) => (await quota.fetch(...args)).json();
  const bytes = () => new TextEncoder().encode("[before]");
  const form = new FormData();
  form.set("word", "before");
  form.set("file", new Blob([]), "notes.txt");
  for (const [body, change, expected] of [
    [new URLSearchParams("word=before"), (body) => body.set("word", "after"), /^word=before$/],
    [Buffer.from("before"), (body) => body.fill(0), /^before$/],
    [bytes().buffer, (body) => new Uint8Array(body).fill(0), /^\[before]$/],
    [new DataView(bytes().buffer, 1, 6), (body) => body.setUint8(0, 0), /^before$/],
    [form, (body) => body.set("word", "after"), /before.*filename="notes.txt"/s],
  ]) {
    const sent = send(`${url}/echo`, { method: "POST", body });
    change(body);
    assert.match((await sent).body, expected);
  }
  const request = new Request(`${url}/echo`, { headers: { word: "before" } });
  const sent = send(request);
  request.headers.set("word", "after");
  assert.equal((await sent).word, "before");
});

test("a body can be read into the caller's own buffer", async () => {
  const reader = (await newQuota(client).fetch(`${url}/usage`)).body.getReader({ mode: "byob" });
  const { value } = await reader.read(new Uint8Array(100));
  assert.equal(Buffer.from(value).toString(), USAGE);
  assert.ok((await reader.read(new Uint8Array(100))).done);
});

const ENDINGS = {
  "is read": (response) => [...stalled][0].end() && response.text(),
  "is cancelled": (response) => response.body.cancel(),
  "is cancelled in a read": (response) => {
    const reader = response.body.getReader();
    return Promise.all([reader.read().then(() => reader.read()), reader.cancel()]);
  },
  "is aborted unread": async (response, controller, quota) => {
    controller.abort();
    await eventually(quota.isSlotFree);
    await assert.rejects(response.text(), { name: "AbortError" });
  },
  "is aborted in a read": async (response, controller) => {
    const reader = response.body.getReader();
    await reader.read();
    const read = reader.read();
    controller.abort(new Error("my reason"));
    await assert.rejects(read, /my reason/);
  },
  "loses its connection unread": () => [...stalled][0].destroy(),
};
for (const [ending, end] of Object.entries(ENDINGS)) {
  test(`a slot is held until the body ${ending}`, async () => {
    const [quota, controller] = [newQuota(client), new AbortController()];
    const response = await quota.fetch(`${url}/stall`, { ...POST, signal: controller.signal });
    assert.equal(await quota.isSlotFree(), false);
    await end(response, controller, quota);
    await eventually(async () => (await quota.isSlotFree()) && stalled.size === 0);
    assert.equal(await quota.balance(), 9000);
    assert.equal(response.status, 200);
  });
}

test("a slot is held until the body is dropped, and not only its response", async (t) => {
  const warnings = captureWarnings(t);
  const [quota, { signal }] = [newQuota(client), new AbortController()];
  const readers = [];
  await quota.fetch(`${url}/stall`, { signal }).then(({ body }) => readers.push(body.getReader()));
  for (let i = 0; i < 3; i++) {
    await collectGarbage();
    assert.equal(await quota.isSlotFree(), false);
  }
  readers.pop();
  await eventually(() => collectGarbage().then(quota.isSlotFree));
  await eventually(() => stalled.size === 0);
  assert.deepEqual(warnings, []);
});

test("an error's slot is freed though its body is not read", async () => {
  const quota = newQuota(client);
  const response = await quota.fetch(`${url}/status/500`);
  assert.ok(await quota.isSlotFree());
  assert.equal(await response.text(), "body");
});

test("an aborted request leaves the queue and is not sent", async () => {
  const quota = newQuota(client, { fetch: assert.fail });
  const permit = await client.acquire(quota.requests);
  const controller = new AbortController();
  const waiting = quota.fetch(new Request(url, { ...POST, signal: controller.signal }));
  await eventually(async () => (await server.metric("waiters")) > 0);
  await collectGarbage();
  controller.abort();
  await assert.rejects(waiting, { name: "AbortError" });
  await eventually(async () => (await server.metric("waiters")) === 0);
  await permit.release();
  assert.deepEqual([await quota.balance(), await quota.isSlotFree()], [10_000, true]);
});

test("a request that is aborted after it is sent keeps its estimate", async () => {
  const [quota, controller] = [newQuota(client), new AbortController()];
  const sent = quota.fetch(new Request(`${url}/silent`, { ...POST, signal: controller.signal }));
  await eventually(() => stalled.size === 1);
  await collectGarbage();
  assert.equal(await quota.isSlotFree(), false);
  controller.abort();
  await assert.rejects(sent, { name: "AbortError" });
  await eventually(quota.isSlotFree);
  assert.equal(await quota.balance(), 9000);
});

test("a request that never connected gets its tokens back", async () => {
  const closed = createServer().listen(0, "127.0.0.1");
  await once(closed, "listening");
  const { port } = closed.address();
  await once(closed.close(), "close");
  const quota = newQuota(client);
  for (const address of [`http://127.0.0.1:${port}`, "not a URL"]) {
    await assert.rejects(quota.fetch(address, POST), TypeError);
    assert.deepEqual([await quota.balance(), await quota.isSlotFree()], [10_000, true]);
  }
});

test("no listener stays on a signal", async () => {
  const quota = newQuota(client, { fetch: async () => new Response(USAGE) });
  const { signal } = new AbortController();
  await (await quota.fetch(url, { signal })).text();
  await (await quota.fetch(url, { signal })).body.cancel();
  assert.deepEqual(getEventListeners(signal, "abort"), []);
});

test("it can replace the global fetch", async (t) => {
  t.mock.method(globalThis, "fetch", newQuota(client, { maxWaitMs: 0 }).fetch);
  assert.equal(await (await fetch(`${url}/usage`)).text(), USAGE);
});
