// The errors that handlers throw, and the error of a failed item.

import { checkMs } from "../arguments.js";
import { PacelineError } from "../errors.js";

/** The pause after a throttle that names no wait. */
const DEFAULT_PAUSE_MS = 1000;

/**
 * Throw this from a handler when an upstream asks for a pause. The item's limits are paused for
 * every caller, and the item then runs again without using up one of its attempts.
 */
export class Throttled extends Error {
  override name = "Throttled";
  /** How long the limits are paused. */
  readonly retryAfterMs: number;

  /** @param retryAfterMs The pause. The default is 1,000. */
  constructor(retryAfterMs = DEFAULT_PAUSE_MS, options?: ErrorOptions) {
    // A Retry-After date that has just passed makes a negative time.
    const ms = retryAfterMs < 0 ? 0 : checkMs(retryAfterMs, "retryAfterMs");
    super(`the upstream asked for a pause of ${ms} ms`, options);
    this.retryAfterMs = ms;
  }
}

/** Throw this from a handler to fail an item without any retry. */
export class Permanent extends Error {
  override name = "Permanent";
}

/**
 * The ways in which an item fails.
 *
 * - `failed`: the handler threw on its last attempt.
 * - `timed_out`: the last attempt exceeded `taskTimeoutMs`.
 * - `worker_lost`, `throttled`: the item exceeded `maxWorkerLosses` or `maxThrottles`.
 * - `invalid`: the item cannot be encoded or run, or its value cannot be read.
 * - `aborted`: the job ended before the item had a result.
 */
export type FailureKind =
  "failed" | "timed_out" | "worker_lost" | "throttled" | "invalid" | "aborted";

/** Why an item has no value. If its handler threw, `message` is that error's message. */
export class TaskFailed extends PacelineError {
  override name = "TaskFailed";
  /** The kind of failure. */
  readonly kind: FailureKind;
  /** The name of the handler's error, or `"timeout"`, or empty. */
  readonly type: string;

  constructor(message: string, kind: FailureKind = "failed", type = "", reason?: string) {
    super(message, reason);
    this.kind = kind;
    this.type = type;
  }
}
