/** Reads how many requests and tokens a provider says are left. */

import type { ResponseHeaders } from "./response-headers.js";
import { parseNumber } from "./times.js";

/** What a provider still allows. */
export interface Remaining {
  readonly count: number;
  /** The time until the provider's fixed window ends, if it counts in one. It is never zero. */
  readonly resetsAfterMs?: number | undefined;
}

/**
 * Each header that counts requests, with the headers that may say when its window ends. OpenAI and
 * Anthropic have none: their resets say when a token bucket is full again, which is not a wait.
 */
const REQUEST_HEADERS: readonly (readonly [count: string, ...resets: string[]])[] = [
  ["x-ratelimit-remaining-requests"],
  ["anthropic-ratelimit-requests-remaining"],
  ["x-ratelimit-remaining", "x-ratelimit-reset-after", "x-ratelimit-reset"],
  ["x-rate-limit-remaining", "x-rate-limit-reset"],
  ["ratelimit-remaining", "ratelimit-reset"],
];
const QUOTED_STRING = /"(\\.|[^"\\])*("|$)/g;

/** Returns the lowest count of requests, because a gateway may add its own limit to the provider's. */
export function remainingRequests(headers: ResponseHeaders): Remaining | undefined {
  const plain = REQUEST_HEADERS.map(([name, ...resets]) => {
    const waits = resets.map((reset) => headers.parseWait(headers.first(reset)));
    const firstWait = waits.find((wait) => wait !== undefined);
    return remaining(headers.first(name), firstWait);
  });
  return lowest([...ietfPolicies(headers), ...plain, shopify(headers)]);
}

/** Returns the count of all tokens, or else the lower of Anthropic's counts for input and output. */
export function remainingTokens(headers: ResponseHeaders): Remaining | undefined {
  const lowestOf = (...names: string[]) =>
    lowest(names.map((name) => remaining(headers.first(name))));
  return (
    lowestOf("x-ratelimit-remaining-tokens", "anthropic-ratelimit-tokens-remaining") ??
    lowestOf(
      "anthropic-ratelimit-input-tokens-remaining",
      "anthropic-ratelimit-output-tokens-remaining",
    )
  );
}

/** Parses the IETF draft's `RateLimit` header, whose items look like `"default";r=50;t=30`. */
function ietfPolicies(headers: ResponseHeaders): (Remaining | undefined)[] {
  // A policy's quoted name may contain the separators.
  const items = headers.all("ratelimit").replace(QUOTED_STRING, '""').split(",");
  return items.map((item) => {
    const parameters = item.split(";").map((parameter) => parameter.trim());
    const valueOf = (prefix: string) =>
      parameters.find((parameter) => parameter.startsWith(prefix))?.slice(prefix.length);
    return remaining(valueOf("r="), headers.parseWait(valueOf("t=")));
  });
}

/** Shopify reports what is used of its bucket's size, such as `32/40`. */
function shopify(headers: ResponseHeaders): Remaining | undefined {
  const parts = headers.first("x-shopify-shop-api-call-limit").split("/");
  const [used, size] = parts.map((part) => remaining(part));
  return used && size && { count: Math.max(size.count - used.count, 0) };
}

/**
 * Rounds a count down. A negative one is ignored, because Azure sends -1 if it does not know. So is
 * one for a window that has ended, which says nothing about the next.
 */
function remaining(text: string | undefined, resetsAfterMs?: number): Remaining | undefined {
  const count = parseNumber(text);
  if (count === undefined || resetsAfterMs === 0) return undefined;
  return { count: Math.floor(count), resetsAfterMs };
}

/** The earlier of two equal counts wins. */
function lowest(reports: readonly (Remaining | undefined)[]): Remaining | undefined {
  return reports.filter((report) => report !== undefined).sort((a, b) => a.count - b.count)[0];
}
