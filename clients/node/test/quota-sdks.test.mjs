// The openai and Anthropic packages through quotaFetch, against a mock of their APIs.

import assert from "node:assert/strict";
import { test } from "node:test";

import Anthropic from "@anthropic-ai/sdk";
import OpenAI, { toFile } from "openai";
import { RateLimited } from "paceline";

import { fileScope } from "./support/file-scope.mjs";
import { eventually, serverAndClient } from "./support/index.mjs";
import { COST, startProvider } from "./support/llm-provider.mjs";
import { newQuota } from "./support/quota.mjs";

const { client } = await serverAndClient(fileScope);

const openai = ({ url }, { fetch }) => new OpenAI({ baseURL: `${url}/v1`, apiKey: "mock", fetch });
const anthropic = ({ url }, { fetch }) => new Anthropic({ baseURL: url, apiKey: "mock", fetch });
const chat = { model: "mock", max_tokens: 500, messages: [{ role: "user", content: "Hi" }] };

const APIS = {
  "OpenAI's chat": {
    create: (provider, quota, stream) =>
      openai(provider, quota).chat.completions.create({ ...chat, stream }),
    textOf: ({ choices: [choice] }) => (choice?.message ?? choice?.delta)?.content,
    spent: { error: { code: "insufficient_quota" } },
    left: { "x-ratelimit-remaining-requests": "3", "x-ratelimit-remaining-tokens": "2000" },
  },
  "OpenAI's responses": {
    create: (provider, quota, stream) =>
      openai(provider, quota).responses.create({ model: "mock", input: "Hi", stream }),
    textOf: (answer) => answer.output_text ?? answer.delta,
    spent: { error: { code: "project_spend_limit_exceeded" } },
    left: { "x-ratelimit-remaining-requests": "3", "x-ratelimit-remaining-tokens": "2000" },
  },
  "Anthropic's messages": {
    create: (provider, quota, stream) =>
      anthropic(provider, quota).messages.create({ ...chat, stream }),
    textOf: (answer) => (answer.content?.[0] ?? answer.delta)?.text,
    spent: { error: { details: { error_code: "enforced_spend_limit_reached" } } },
    left: {
      "anthropic-ratelimit-requests-remaining": "3",
      "anthropic-ratelimit-tokens-remaining": "2000",
    },
  },
};

for (const [name, { create, textOf, spent, left }] of Object.entries(APIS)) {
  const counted = (t) => ({ requests: { key: t.name, limit: "1/day burst 10" } });

  test(`${name}: a call is charged its real cost, streamed or not`, async (t) => {
    const [provider, quota] = [await startProvider(t), newQuota(client)];
    assert.equal(textOf(await create(provider, quota, false)), "Hello");
    assert.equal(await quota.balance(), 10_000 - COST);
    let text = "";
    for await (const event of await create(provider, quota, true)) text += textOf(event) ?? "";
    assert.equal(text, "Hello");
    await eventually(quota.isSlotFree);
    assert.equal(await quota.balance(), 10_000 - 2 * COST);
  });

  test(`${name}: a stream holds its slot until its loop is left`, async (t) => {
    const [provider, quota] = [await startProvider(t), newQuota(client)];
    provider.stalls = true;
    const events = (await create(provider, quota, true))[Symbol.asyncIterator]();
    await events.next();
    assert.equal(await quota.isSlotFree(), false);
    await events.return();
    await eventually(quota.isSlotFree);
    assert.ok((await quota.balance()) < 10_000 - 256);
  });

  test(`${name}: the SDK's own retry takes a token, and the throttle costs nothing`, async (t) => {
    const [provider, quota] = [await startProvider(t), newQuota(client, counted(t))];
    provider.errors.push({ status: 429, headers: { "retry-after-ms": "20" }, body: {} });
    assert.equal(textOf(await create(provider, quota, false)), "Hello");
    assert.equal(provider.requests.length, 2);
    assert.deepEqual([await quota.balance("requests"), await quota.balance()], [8, 10_000 - COST]);
  });

  test(`${name}: a spent quota is not retried, and what is left lowers the balances`, async (t) => {
    const [provider, quota] = [await startProvider(t), newQuota(client, counted(t))];
    provider.errors.push({ status: 429, headers: left, body: spent });
    await assert.rejects(create(provider, quota, false), { status: 429 });
    assert.equal(provider.requests.length, 1);
    assert.deepEqual([await quota.balance("requests"), await quota.balance()], [3, 2000]);
  });
}

test("an upload takes one request, though the SDK first probes its fetch", async (t) => {
  const [provider, quota] = [await startProvider(t), newQuota(client, { maxWaitMs: 0 })];
  const file = await toFile(Buffer.from("the contents"), "batch.jsonl");
  const { id } = await openai(provider, quota).files.create({ file, purpose: "batch" });
  assert.deepEqual([id, await quota.balance()], ["file-1", 9999]);
  assert.match(provider.requests[0], /the contents/);
});

test("the limiter's error is the cause of the SDK's", async (t) => {
  const [provider, quota] = [await startProvider(t), newQuota(client, { maxWaitMs: 0 })];
  await client.pause(quota.tokens.key, 600_000, { limit: quota.tokens.limit });
  for (const call of [
    () => openai(provider, quota).chat.completions.create(chat, { maxRetries: 0 }),
    () => anthropic(provider, quota).messages.create(chat, { maxRetries: 0 }),
  ]) {
    await assert.rejects(call, (error) => error.cause instanceof RateLimited);
  }
  assert.deepEqual(provider.requests, []);
});
