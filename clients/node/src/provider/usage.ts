/** Finds the real cost of an LLM call in its response, as the caller reads the body. */

import { elementsOf, fieldsOf, parseJson } from "./json.js";

/**
 * This many characters of a JSON body or of one event are kept. Only embeddings and images are
 * longer, and their usage comes last.
 */
const MAX_KEPT_LENGTH = 4 << 20;
/** A usage has a few counts, and two or three objects of details. */
const MAX_USAGE_LENGTH = 4096;

const USAGE_FIELD = /"usage(?:Metadata)?"\s*:\s*(?=\{)/g;
const TOTAL_FIELDS = ["total_tokens", "totalTokenCount"];
/** Anthropic reports no total. It does not count tokens read from its cache against a limit. */
const PART_FIELDS = [
  "input_tokens",
  "cache_creation_input_tokens",
  "output_tokens",
  "prompt_tokens",
  "completion_tokens",
];
/** The events that carry the last usage of an Anthropic message or an OpenAI response. */
const LAST_EVENTS = new Set<unknown>([
  "message_delta",
  "response.completed",
  "response.incomplete",
  "response.failed",
]);

/** What a call cost. */
export interface Usage {
  readonly tokens: number;
  /** If this is false, the stream was cut short and the call may have cost more. */
  readonly isFinal: boolean;
}

/** Looks for a usage in one response's body. */
export interface UsageReader {
  /** Takes the next part of the body. */
  feed(chunk: Uint8Array): void;
  /** Returns the usage in as much of the body as was read, if there is any. */
  finish(): Usage | undefined;
}

/** Returns a reader for a body, unless its type cannot have a usage. */
export function usageReaderFor(contentType: string | null): UsageReader | undefined {
  const mediaType = contentType?.split(";")[0]?.trim().toLowerCase() ?? "";
  if (mediaType === "text/event-stream") return new EventStreamReader();
  return mediaType === "" || mediaType.endsWith("json") ? new JsonReader() : undefined;
}

class JsonReader implements UsageReader {
  readonly #decoder = new TextDecoder();
  #end = "";
  #isWhole = true;

  feed(chunk: Uint8Array): void {
    this.#end += this.#decoder.decode(chunk, { stream: true });
    if (this.#end.length > MAX_KEPT_LENGTH) {
      // Half is dropped, so that the rest is not copied again for every chunk.
      this.#end = this.#end.slice(-MAX_KEPT_LENGTH / 2);
      this.#isWhole = false;
    }
  }

  finish(): Usage | undefined {
    const document = this.#isWhole ? parseJson(this.#end) : { usage: lastUsageIn(this.#end) };
    return usageOf(countsIn(document), true);
  }
}

/** Reads server-sent events. Each count in an event replaces the same count in earlier ones. */
class EventStreamReader implements UsageReader {
  readonly #decoder = new TextDecoder();
  readonly #counts = new Map<string, number>();
  #line = "";
  #data = "";
  #isFinal = false;
  #endedInReturn = false;

  feed(chunk: Uint8Array): void {
    const text = this.#decoder.decode(chunk, { stream: true });
    if (text === "") return;
    // A chunk may end between the two characters of a line ending.
    const start = this.#endedInReturn && text.startsWith("\n") ? 1 : 0;
    this.#endedInReturn = text.endsWith("\r");
    const parts = text.slice(start).split(/\r\n?|\n/);
    for (const [index, part] of parts.entries()) {
      if (index > 0) this.#endLine();
      this.#line += part.slice(0, MAX_KEPT_LENGTH - this.#line.length);
    }
  }

  finish(): Usage | undefined {
    this.#endLine();
    this.#endEvent();
    return usageOf(this.#counts, this.#isFinal);
  }

  #endLine(): void {
    const line = this.#line;
    this.#line = "";
    if (line === "") this.#endEvent();
    else if (line.startsWith("data:") && this.#data.length < MAX_KEPT_LENGTH) {
      this.#data += line.slice("data:".length);
    }
  }

  #endEvent(): void {
    const data = this.#data;
    this.#data = "";
    if (data.trim() === "[DONE]") this.#isFinal = true;
    // Most events are a few words of the answer, and are not worth parsing.
    if (data.search(USAGE_FIELD) < 0) return;
    const event = fieldsOf(parseJson(data));
    for (const holder of [event, event.message, event.response]) {
      for (const [field, count] of countsIn(holder)) this.#counts.set(field, count);
    }
    this.#isFinal ||= isLastEvent(event);
  }
}

/** OpenAI's chat sends its usage with no choices, and Gemini its last with a reason to finish. */
function isLastEvent({ type, choices, candidates }: ReturnType<typeof fieldsOf>): boolean {
  return (
    LAST_EVENTS.has(type) ||
    (Array.isArray(choices) && choices.length === 0) ||
    elementsOf(candidates).some((candidate) => "finishReason" in fieldsOf(candidate))
  );
}

/** Parses the last usage in the end of a JSON text, by trying each brace that might close it. */
function lastUsageIn(text: string): unknown {
  const field = [...text.matchAll(USAGE_FIELD)].at(-1);
  if (field === undefined) return undefined;
  const start = field.index + field[0].length;
  const rest = text.slice(start, start + MAX_USAGE_LENGTH);
  for (const brace of rest.matchAll(/\}/g)) {
    const usage = parseJson(rest.slice(0, brace.index + 1));
    if (usage !== undefined) return usage;
  }
  return undefined;
}

/** Returns the counts in an object's usage. */
function countsIn(holder: unknown): Map<string, number> {
  const { usage, usageMetadata } = fieldsOf(holder);
  const fields = fieldsOf(usage ?? usageMetadata);
  const counts = new Map<string, number>();
  for (const field of [...TOTAL_FIELDS, ...PART_FIELDS]) {
    const count = fields[field];
    if (typeof count === "number" && Number.isInteger(count) && count >= 0) {
      counts.set(field, count);
    }
  }
  return counts;
}

function usageOf(counts: ReadonlyMap<string, number>, isFinal: boolean): Usage | undefined {
  if (counts.size === 0) return undefined;
  const total = TOTAL_FIELDS.map((field) => counts.get(field)).find((count) => count !== undefined);
  return { tokens: total ?? [...counts.values()].reduce((sum, count) => sum + count), isFinal };
}
