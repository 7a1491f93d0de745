/**
 * Reads what another API's response says about its rate limits. It follows the crate's
 * `src/provider`, and both are tested with `tests/fixtures/provider-responses.json`.
 */

import { DEFAULT_PAUSE_MS } from "../times.js";
import { elementsOf, fieldsOf, parseJson } from "./json.js";
import { type Remaining, remainingRequests, remainingTokens } from "./remaining.js";
import { ResponseHeaders } from "./response-headers.js";
import { parseDuration } from "./times.js";

/** One mistaken header must not stop every caller for years. Real waits reach a day. */
const MAX_PAUSE_MS = 86_400_000;
/** Codes are matched, and not messages, because those are reworded. */
const SPENT_CODE =
  /^(insufficient_quota|credit_balance_exhausted)$|_spend_limit_(exceeded|reached)$/;

/** What one response says about the provider's limits. */
export interface Signals {
  readonly requests: Remaining | undefined;
  readonly tokens: Remaining | undefined;
  /** How long every caller should pause. It is set only if the response is a throttle. */
  readonly pauseMs: number | undefined;
  /** Whether the account is out of credit or at its spend limit, so that a retry cannot succeed. */
  readonly isSpent: boolean;
}

/** Reads a response, and ignores whatever is malformed. `errorBody` is empty for a success. */
export function readSignals(response: Response, errorBody: string): Signals {
  const headers = new ResponseHeaders(response.headers);
  const { isSpent, retryDelayMs } = readError(errorBody);
  const requests = remainingRequests(headers);
  const exhausted = requests?.count === 0 ? requests : undefined;
  const waitMs = headers.retryAfterMs() ?? retryDelayMs;
  const pauseMs = isThrottle(response.status, waitMs !== undefined, exhausted !== undefined)
    ? Math.min(waitMs ?? exhausted?.resetsAfterMs ?? DEFAULT_PAUSE_MS, MAX_PAUSE_MS)
    : undefined;
  return { requests, tokens: remainingTokens(headers), pauseMs, isSpent };
}

function isThrottle(status: number, hasWait: boolean, isExhausted: boolean): boolean {
  switch (status) {
    case 429:
      return true;
    // GitHub throttles with 403, which is otherwise a lack of permission.
    case 403:
      return hasWait || isExhausted;
    // An overload is not the caller's limit, so it pauses only if it asks for a wait.
    case 503:
    case 529:
      return hasWait;
    default:
      return false;
  }
}

function readError(text: string): { isSpent: boolean; retryDelayMs: number | undefined } {
  const body = parseJson(text);
  // Gemini's streaming endpoints put the error in an array.
  const { code, type, details } = fieldsOf(fieldsOf(elementsOf(body)[0] ?? body).error);
  // OpenAI uses the first two, and Anthropic the last.
  const codes = [code, type, fieldsOf(details).error_code];
  const delays = elementsOf(details).map((detail) => {
    const { retryDelay } = fieldsOf(detail);
    return typeof retryDelay === "string" ? parseDuration(retryDelay) : undefined;
  });
  return {
    isSpent: codes.some((one) => typeof one === "string" && SPENT_CODE.test(one)),
    retryDelayMs: delays.find((delay) => delay !== undefined),
  };
}
