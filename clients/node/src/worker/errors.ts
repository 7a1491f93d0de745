// The errors that handlers throw.

import { checkMs } from "../arguments.js";
import { DEFAULT_PAUSE_MS } from "../times.js";

/**
 * Throw this from a handler when an upstream asks for a pause. The item's limits are paused for
 * every caller, and the item then runs again without using up one of its attempts.
 */
export class Throttled extends Error {
  override name = "Throttled";
  /** How long the limits are paused. */
  readonly retryAfterMs: number;

  /**
   * @param retryAfterMs The pause. It is 1,000 if this is left out, or is the `null` or `NaN` that a
   * missing header makes.
   */
  constructor(retryAfterMs?: number | null, options?: ErrorOptions) {
    const isMissing = retryAfterMs == null || Number.isNaN(retryAfterMs);
    const given = isMissing ? DEFAULT_PAUSE_MS : retryAfterMs;
    // A Retry-After date that has just passed makes a negative time.
    const ms = given < 0 ? 0 : checkMs(given, "retryAfterMs");
    super(`the upstream asked for a pause of ${ms} ms`, options);
    this.retryAfterMs = ms;
  }
}

/** Throw this from a handler to fail an item without any retry. */
export class Permanent extends Error {
  override name = "Permanent";
}
