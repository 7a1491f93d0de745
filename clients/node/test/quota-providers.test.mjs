// What quotaFetch reads from each response in the table that the Rust tests read too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { fileScope } from "./support/file-scope.mjs";
import { CHECKOUT, serverAndClient } from "./support/index.mjs";
import { newQuota } from "./support/quota.mjs";

const DAY_MS = 86_400_000;
const table = JSON.parse(readFileSync(join(CHECKOUT, "tests/fixtures/provider-responses.json")));
const { client } = await serverAndClient(fileScope);

/** Returns what the server was told about a response, in the form of the table's `expect`. */
async function reportOf(t, { status, headers, body = "" }) {
  t.mock.method(Date, "now", () => Date.parse(table.now));
  const [adjust, pause] = ["adjust", "pause"].map((name) => t.mock.method(client, name).mock);
  const text = typeof body === "string" ? body : JSON.stringify(body);
  const quota = newQuota(client, {
    requests: { key: t.name, limit: "1000/second" },
    fetch: async () => new Response(text, { status, headers }),
  });
  const response = await quota.fetch("http://provider.test/");
  assert.equal(await response.text(), text);

  const calls = [...adjust.calls, ...pause.calls];
  await Promise.all(calls.map(({ result }) => result));
  const callOn = (mock, { key }) => mock.calls.find((call) => call.arguments[0] === key)?.arguments;
  const pauseMs = callOn(pause, quota.requests)?.[1];
  assert.equal(callOn(pause, quota.tokens)?.[1], pauseMs);
  const { atMost, resetsAfterMs } = callOn(adjust, quota.requests)?.[2] ?? {};
  const report = {
    requests: atMost,
    resets_after_ms: resetsAfterMs && Math.round(resetsAfterMs),
    tokens: callOn(adjust, quota.tokens)?.[2].atMost,
    pause_ms: pauseMs && Math.round(pauseMs),
    spent: response.headers.get("x-should-retry") === "false" || undefined,
  };
  return JSON.parse(JSON.stringify(report));
}

assert.ok(table.cases.length > 0);
for (const row of table.cases) {
  test(row.name, async (t) => {
    // A pause of no length needs no call, and one of over a day is cut to that.
    const { pause_ms: pauseMs, ...expected } = row.expect;
    if (pauseMs > 0) expected.pause_ms = Math.min(pauseMs, DAY_MS);
    assert.deepEqual(await reportOf(t, row), expected);
  });
}

test("the first value of a repeated header counts", async (t) => {
  const headers = [
    ["retry-after", "Wed, 21 Oct 2026 07:28:30 GMT"],
    ["retry-after", "5"],
    ["x-ratelimit-remaining", "7"],
    ["x-ratelimit-remaining", "9"],
  ];
  assert.deepEqual(await reportOf(t, { status: 429, headers }), { requests: 7, pause_ms: 30_000 });
});

test("a date with no zone is in GMT", async (t) => {
  process.env.TZ = "Asia/Tokyo";
  const headers = { "retry-after": "Wed Oct 21 07:28:30 2026" };
  assert.deepEqual(await reportOf(t, { status: 429, headers }), { pause_ms: 30_000 });
});
