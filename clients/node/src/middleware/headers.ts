/**
 * Builds the HTTP headers that describe a decision, as the crate's `src/wire/headers.rs` does.
 *
 * `RateLimit` and `RateLimit-Policy` follow draft-ietf-httpapi-ratelimit-headers-11. The other three
 * RateLimit headers are from its early versions, which many clients still read.
 */

import type { BucketState } from "../results.js";

export type HeaderFields = Readonly<Record<string, string>>;
type LimitedBucket = BucketState & { readonly limit: NonNullable<BucketState["limit"]> };

/** An integer in a structured field has at most 15 digits (RFC 9651). */
const MAX_INTEGER = 999_999_999_999_999;
const WINDOW_SPEC = / (sliding|fixed|calendar)\b/;
/** The policy's name is fixed, because a key may be a secret. */
const POLICY = '"default"';

/**
 * Returns the RateLimit headers, and Retry-After for a refusal. They describe the bucket that
 * refused the call, or else the one with the fewest tokens. Unlimited keys have no such headers.
 */
export function headersFor(buckets: readonly BucketState[], retryAfterMs?: number): HeaderFields {
  // The value is never zero, because clients would retry immediately.
  const retryAfter = retryAfterMs === undefined ? undefined : Math.max(seconds(retryAfterMs), 1);
  const [tightest] = buckets
    .filter((bucket): bucket is LimitedBucket => bucket.limit !== undefined)
    .sort((a, b) => Number(b.exceeded) - Number(a.exceeded) || tokensLeft(a) - tokensLeft(b));
  return {
    ...(retryAfter !== undefined && { "Retry-After": String(retryAfter) }),
    ...(tightest && describe(tightest, retryAfter)),
  };
}

/** Returns whether the state describes a concurrency limit, which has a capacity and no period. */
export function isConcurrent(bucket: BucketState): boolean {
  return bucket.limit?.perMs === 0;
}

function describe(bucket: LimitedBucket, retryAfter: number | undefined): HeaderFields {
  const left = tokensLeft(bucket);
  // No one knows when the next slot will be free.
  const moreAfter = retryAfter ?? (isConcurrent(bucket) ? undefined : secondsUntilMore(bucket));
  return {
    "RateLimit-Limit": String(bucket.limit.capacity),
    "RateLimit-Remaining": String(left),
    "RateLimit-Reset": String(seconds(bucket.fullAfterMs)),
    "RateLimit-Policy": `${POLICY};${policyOf(bucket)}`,
    RateLimit: `${POLICY};r=${left}${moreAfter === undefined ? "" : `;t=${moreAfter}`}`,
  };
}

function policyOf(bucket: LimitedBucket): string {
  const { rate, perMs, capacity } = bucket.limit;
  if (isConcurrent(bucket)) return `q=${capacity};qu="concurrent-requests"`;
  const windowMs = isWindow(bucket) ? perMs : refillMs(bucket, capacity);
  // The header's window is at least a second, so a faster limit's quota is what it gains in one.
  const quota = Math.min(Math.max(capacity, Math.floor(rate / (perMs / 1000))), MAX_INTEGER);
  return `q=${quota};w=${Math.max(seconds(windowMs), 1)}`;
}

function secondsUntilMore(bucket: LimitedBucket): number {
  const { remaining, fullAfterMs, pausedForMs = 0 } = bucket;
  // A window's tokens do not return at a steady rate, so only its end is known to bring more.
  const nextTokenMs = isWindow(bucket)
    ? fullAfterMs
    : Math.min(refillMs(bucket, tokensLeft(bucket) + 1 - remaining), fullAfterMs);
  return seconds(Math.max(nextTokenMs, pausedForMs));
}

/** A paused bucket, or one in debt, has no tokens that a caller could take. */
function tokensLeft({ remaining, pausedForMs }: BucketState): number {
  return pausedForMs === undefined ? Math.max(Math.floor(remaining), 0) : 0;
}

function isWindow({ limitSpec = "" }: BucketState): boolean {
  return WINDOW_SPEC.test(limitSpec);
}

function refillMs({ limit }: LimitedBucket, tokens: number): number {
  return (tokens * limit.perMs) / limit.rate;
}

/** Rounds up, but first to nanoseconds, so that an error of floating point adds no second. */
function seconds(ms: number): number {
  return Math.min(Math.ceil(Math.round(ms * 1e6) / 1e9), MAX_INTEGER);
}
