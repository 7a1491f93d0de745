// A mock of OpenAI's and Anthropic's APIs, whose every answer is "Hello" and costs COST tokens.

import { text } from "node:stream/consumers";

import { listen } from "./http.mjs";

export const COST = 70;

const data = (fields) => `data: ${JSON.stringify(fields)}\n\n`;
const event = (type, fields) => `event: ${type}\n${data({ type, ...fields })}`;

const chatUsage = { prompt_tokens: 30, completion_tokens: 40, total_tokens: COST };
const response = {
  object: "response",
  output: [{ type: "message", content: [{ type: "output_text", text: "Hello" }] }],
  usage: { input_tokens: 30, output_tokens: 40, total_tokens: COST },
};
const message = { type: "message", role: "assistant", content: [] };

const FORMATS = {
  "/v1/chat/completions": {
    body: { choices: [{ message: { content: "Hello" } }], usage: chatUsage },
    events: [
      data({ choices: [{ delta: { content: "Hello" } }], usage: null }),
      data({ choices: [], usage: chatUsage }),
      "data: [DONE]\n\n",
    ],
  },
  "/v1/responses": {
    body: response,
    events: [
      event("response.output_text.delta", { delta: "Hello" }),
      event("response.completed", { response }),
    ],
  },
  "/v1/messages": {
    body: {
      ...message,
      content: [{ type: "text", text: "Hello" }],
      usage: { input_tokens: 30, cache_read_input_tokens: 500, output_tokens: 40 },
    },
    events: [
      event("message_start", {
        message: { ...message, usage: { input_tokens: 30, output_tokens: 1 } },
      }),
      event("content_block_start", { index: 0, content_block: { type: "text", text: "" } }),
      event("content_block_delta", { index: 0, delta: { type: "text_delta", text: "Hello" } }),
      event("content_block_stop", { index: 0 }),
      event("message_delta", { delta: { stop_reason: "end_turn" }, usage: { output_tokens: 40 } }),
      event("message_stop"),
    ],
  },
  "/v1/files": { body: { id: "file-1" } },
};

/**
 * Starts the mock. It records each request's body in `requests`, answers with the entries of
 * `errors` before it succeeds, and stops a stream after its first event if `stalls` is set.
 */
export async function startProvider(t) {
  const provider = { requests: [], errors: [], stalls: false };
  provider.url = await listen(t, async (request, response) => {
    const body = await text(request);
    provider.requests.push(body);
    const format = FORMATS[request.url];
    const error = provider.errors.shift();
    if (error || !body.includes('"stream":true')) {
      const headers = { "content-type": "application/json", ...error?.headers };
      response.writeHead(error?.status ?? 200, headers).end(JSON.stringify((error ?? format).body));
      return;
    }
    response.writeHead(200, { "content-type": "text/event-stream" }).write(format.events[0]);
    if (!provider.stalls) response.end(format.events.slice(1).join(""));
  });
  provider.environment = {
    OPENAI_BASE_URL: `${provider.url}/v1`,
    OPENAI_API_KEY: "mock",
    ANTHROPIC_BASE_URL: provider.url,
    ANTHROPIC_API_KEY: "mock",
  };
  return provider;
}
