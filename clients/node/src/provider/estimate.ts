/** Estimates the tokens that a request to an LLM will cost. */

import { fieldsOf, parseJson } from "./json.js";

type Fields = ReturnType<typeof fieldsOf>;

/** The fields that OpenAI, Anthropic and Gemini pass to the model. */
const PROMPT_FIELDS = ["messages", "input", "prompt", "contents"];
const CONTEXT_FIELDS = ["system", "instructions", "systemInstruction", "tools"];
const ATTACHMENT_FIELDS = ["image_url", "input_audio", "file_data", "inlineData", "inline_data"];
const ANSWER_LIMIT_FIELDS = [
  "max_completion_tokens",
  "max_output_tokens",
  "max_tokens",
  "maxOutputTokens",
];

/** This suits English. Counting bytes instead of characters allows for most other scripts. */
const BYTES_PER_TOKEN = 4;
/** The answer to a request that sets no limit is assumed to be a few paragraphs. */
const DEFAULT_ANSWER_TOKENS = 256;
/** An image costs about this much, however long its base64 is. */
const ATTACHMENT_TOKENS = 1000;

/** Returns the size of the prompt plus the longest answer, or 0 for any other kind of body. */
export function estimateTokens(body: string): number {
  const request = fieldsOf(parseJson(body));
  if (!PROMPT_FIELDS.some((field) => field in request)) return 0;
  return promptTokens(request) + answerTokens(request);
}

function promptTokens(request: Fields): number {
  let tokens = 0;
  // A stack is used because JSON may be nested more deeply than calls can be.
  const pending = [...PROMPT_FIELDS, ...CONTEXT_FIELDS].map((field) => request[field]);
  while (pending.length > 0) {
    const part = pending.pop();
    if (typeof part === "string") tokens += Buffer.byteLength(part) / BYTES_PER_TOKEN;
    // A prompt may be a list of token ids.
    else if (typeof part === "number" || typeof part === "boolean") tokens += 1;
    else if (isAttachment(fieldsOf(part))) tokens += ATTACHMENT_TOKENS;
    else for (const value of Object.values(fieldsOf(part))) pending.push(value);
  }
  return Math.ceil(tokens);
}

function isAttachment(part: Fields): boolean {
  const hasType = part.type === "image" || part.type === "base64";
  return hasType || ATTACHMENT_FIELDS.some((field) => field in part);
}

function answerTokens(request: Fields): number {
  if (typeof request.model === "string" && request.model.includes("embed")) return 0;
  const options = fieldsOf(request.generationConfig ?? request);
  const longest = firstCount(options, ANSWER_LIMIT_FIELDS) ?? DEFAULT_ANSWER_TOKENS;
  return longest * (firstCount(options, ["n", "candidateCount"]) ?? 1);
}

function firstCount(options: Fields, fields: readonly string[]): number | undefined {
  return fields
    .map((field) => options[field])
    .find((value): value is number => Number.isSafeInteger(value) && Number(value) > 0);
}
