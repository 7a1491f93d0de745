import {
  checkFunction,
  checkInteger,
  checkMs,
  checkOptions,
  INT32,
  wrongType,
} from "../arguments.js";
import { type Claim, encodeClaim } from "../claims.js";
import { checkClient, type Client } from "../client.js";
import { estimateTokens } from "../provider/estimate.js";
import { fieldsOf } from "../provider/json.js";
import { readSignals } from "../provider/signals.js";
import type { Attempt } from "./attempt.js";
import { OutgoingRequest } from "./outgoing-request.js";
import { Quota, type QuotaSettings } from "./quota.js";
import { ResponseBody } from "./response-body.js";

/** The options of `quotaFetch`. It needs `requests`, `tokens` or both. */
export interface QuotaFetchOptions {
  /** The claim of each request. Its slots are held until the response's body ends. */
  readonly requests?: string | Claim | undefined;
  /** The claim for an LLM's tokens. It is charged an estimate, and then the real cost. */
  readonly tokens?: string | Claim | undefined;
  /**
   * Returns a request's cost in tokens, from its body. That is empty for a stream or a `FormData`.
   * The default counts the prompt and the longest answer that the request allows.
   */
  readonly estimate?: ((body: string) => number) | undefined;
  /** A request fails with `RateLimited` if it cannot be sent in this time. By default it waits. */
  readonly maxWaitMs?: number | undefined;
  /** Higher priorities are served first. The default is 0. */
  readonly priority?: number | undefined;
  /** The function that sends the requests. The default is the global `fetch`. */
  readonly fetch?: typeof fetch | undefined;
}

const OPTIONS = ["requests", "tokens", "estimate", "maxWaitMs", "priority", "fetch"] as const;
/** The codes of the errors that come before a connection is made. */
const UNSENT_CODES = new Set<unknown>([
  "EAI_AGAIN",
  "ECONNREFUSED",
  "ENOTFOUND",
  "ERR_INVALID_URL",
  "UND_ERR_CONNECT_TIMEOUT",
]);

/**
 * Returns a `fetch` that keeps to a provider's limits, which every process that claims the same
 * keys shares.
 *
 * Each request first waits for `requests`, and for its estimated cost from `tokens`. It holds any
 * slots until its response's body is read or cancelled, and is then charged the cost in that body's
 * `usage`. What the provider says is left lowers the balances, and a throttle pauses every caller.
 * It never retries.
 *
 * @example
 * const fetch = quotaFetch(client, { requests: { key: "llm/rpm", limit: "500/minute" } });
 * const openai = new OpenAI({ fetch });
 */
export function quotaFetch(client: Client, options: QuotaFetchOptions): typeof fetch {
  checkClient(client);
  const quota = new Quota(client, readSettings(options));
  // The global is read now, so that the result can replace it.
  const { fetch: inner = fetch } = options;
  checkFunction(inner, "fetch");

  return async (input, init) => {
    const request = new OutgoingRequest(input, init);
    if (request.isLocal) return request.send(inner);
    const attempt = await quota.start(request);
    try {
      return await receive(await request.send(inner), request, attempt);
    } catch (error) {
      const finished = attempt.finish({ wasSent: mayHaveBeenSent(error) });
      if (!request.signal?.aborted) await finished;
      throw error;
    }
  };
}

/** Reports a response, and returns one like it whose body finishes the attempt. */
async function receive(
  response: Response,
  request: OutgoingRequest,
  attempt: Attempt,
): Promise<Response> {
  attempt.expectBody(response.headers.get("content-type"));
  const body = response.body && new ResponseBody(response.body, attempt, request);
  // An error's body is needed at once, because it may name a wait or a spent quota.
  const errorBody = body && response.status >= 400 ? await body.readAhead() : "";
  const signals = readSignals(response, errorBody);
  await attempt.report(response.status, signals, request.signal);
  if (!body) {
    await attempt.finish();
    return response;
  }
  const headers = new Headers(response.headers);
  if (signals.isSpent) headers.set("x-should-retry", "false");
  // Code that bypasses the inherited fields still finds any usual status.
  const status = response.status < 600 ? response.status : 500;
  return inheritFrom(response, new Response(await body.open(), { status, headers }));
}

/**
 * Gives a response, and its clones, the original's fields. The constructor has no way to set some
 * of them, and refuses statuses that servers do send, such as 999.
 */
function inheritFrom(original: Response, response: Response): Response {
  const { ok, redirected, status, statusText, type, url } = original;
  const clone = () => inheritFrom(response, Response.prototype.clone.call(response));
  const fields = { ok, redirected, status, statusText, type, url, clone };
  for (const [name, value] of Object.entries(fields)) {
    Object.defineProperty(response, name, { value, configurable: true });
  }
  return response;
}

function mayHaveBeenSent(error: unknown): boolean {
  const { code, syscall } = fieldsOf(fieldsOf(error).cause);
  return syscall !== "connect" && !UNSENT_CODES.has(code);
}

function readSettings(options: QuotaFetchOptions): QuotaSettings {
  checkOptions(options, OPTIONS);
  const { estimate = estimateTokens, maxWaitMs, priority } = options;
  const requests = readClaim(options.requests, "requests");
  const tokens = readClaim(options.tokens, "tokens");
  if (!requests && !tokens) {
    throw new TypeError("quotaFetch needs a claim: pass requests, tokens or both");
  }
  if (requests?.key === tokens?.key) {
    throw new RangeError("requests and tokens claim the same key: use two keys");
  }
  checkFunction(estimate, "estimate");
  if (maxWaitMs !== undefined) checkMs(maxWaitMs, "maxWaitMs");
  if (priority !== undefined) checkInteger(priority, "priority", INT32);
  return { requests, tokens, estimate, waiting: { maxWaitMs, priority } };
}

function readClaim(claim: string | Claim | undefined, name: string): Claim | undefined {
  if (claim === undefined) return undefined;
  if (Array.isArray(claim)) throw wrongType(name, "one key or claim", claim);
  encodeClaim(claim);
  return typeof claim === "string" ? { key: claim } : { ...claim };
}
