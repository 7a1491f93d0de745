// The error of a failed item.

import { PacelineError } from "../errors.js";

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
