import type { Lease } from "./lease/leases.js";
import { toMs } from "./rpc/duration.js";
import type * as proto from "./rpc/messages.js";

/** A bucket just after a call. For a key with several limits, it describes the tightest. */
export interface BucketState {
  /** The bucket's key. It is empty in `parts`. */
  readonly key: string;
  /** The tokens left. This is negative in debt, and `Infinity` for an unlimited key. */
  readonly remaining: number;
  /**
   * The limit that applies, unless the key is unlimited. A window has its count as `rate` and
   * `capacity`, and its length as `perMs`. A concurrency limit has zero for all but `capacity`.
   */
  readonly limit:
    { readonly rate: number; readonly perMs: number; readonly capacity: number } | undefined;
  /** The limit in the notation, such as `"8 concurrent"`, unless it is a lone token bucket. */
  readonly limitSpec: string | undefined;
  /** The time until the bucket is full, if nothing more is taken. */
  readonly fullAfterMs: number;
  /** The time until the bucket's pause ends, if it is paused. */
  readonly pausedForMs: number | undefined;
  /** Whether this bucket refused the call, or would have if its limit were not a shadow limit. */
  readonly exceeded: boolean;
  /** The state of each limit, if the key has several. */
  readonly parts: readonly BucketState[];
}

/** What decisions and permits share. */
interface Result extends AsyncDisposable, Disposable {
  /** The state of each claim's bucket, in the order of the claims. */
  readonly buckets: readonly BucketState[];
  /** Whether the slots' lease expired or was revoked, so that others may have them now. */
  readonly lost: boolean;
  /**
   * Frees any slots of `concurrent` limits, which are held until then. Await it to wait for the
   * server's answer. It never fails, and a second call does nothing. `await using` calls it. Keep
   * the result or this function: once both are garbage-collected, the slots are freed with a warning.
   */
  readonly release: () => Promise<void>;
}

/** The answer to `Client.tryConsume`. */
export interface Decision extends Result {
  /** Whether the tokens were taken. */
  readonly allowed: boolean;
  /** For a refusal, the time after which the call would succeed if no one else takes tokens. */
  readonly retryAfterMs: number;
}

/** The answer to `Client.acquire`: the tokens were taken. */
export interface Permit extends Result {
  /** The time spent waiting for the tokens. */
  readonly waitedMs: number;
}

/** @internal */
export function decodeBucket(bucket: proto.BucketState): BucketState {
  const { limit, pausedFor } = bucket;
  return {
    key: bucket.key,
    remaining: limit ? (bucket.remaining ?? 0) : Infinity,
    limit: limit && { rate: limit.rate, perMs: toMs(limit.per), capacity: limit.capacity ?? 0 },
    limitSpec: bucket.limitSpec || undefined,
    fullAfterMs: toMs(bucket.fullAfter),
    pausedForMs: pausedFor && toMs(pausedFor),
    exceeded: bucket.exceeded,
    parts: bucket.parts.map(decodeBucket),
  };
}

const releaseNothing = () => Promise.resolve();

/** @internal */
class LeasedResult implements Result {
  readonly buckets: readonly BucketState[];
  /** This is a field and not a method, so that it still works after destructuring. */
  readonly release: () => Promise<void>;
  readonly #lease: Lease | undefined;

  constructor(buckets: proto.BucketState[], lease: Lease | undefined) {
    this.buckets = buckets.map(decodeBucket);
    this.release = lease?.release ?? releaseNothing;
    this.#lease = lease;
  }

  get lost(): boolean {
    return this.#lease?.isLost() ?? false;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  [Symbol.dispose](): void {
    void this.release();
  }
}

/** @internal */
export class DecisionResult extends LeasedResult implements Decision {
  readonly allowed: boolean;
  readonly retryAfterMs: number;

  constructor(response: proto.TryConsumeResponse, lease: Lease | undefined) {
    super(response.buckets, lease);
    this.allowed = response.allowed ?? false;
    this.retryAfterMs = toMs(response.retryAfter);
  }
}

/** @internal */
export class PermitResult extends LeasedResult implements Permit {
  readonly waitedMs: number;

  constructor(waitedMs: number, buckets: proto.BucketState[], lease: Lease | undefined) {
    super(buckets, lease);
    this.waitedMs = waitedMs;
  }
}
