/** A failed call. Its message names the cause and the fix. */
export class PacelineError extends Error {
  override name = "PacelineError";
  /** The server's name for the cause, such as `"NO_LIMIT"`, if it gave one. */
  readonly reason: string | undefined;

  constructor(message: string, reason?: string) {
    super(message);
    this.reason = reason;
  }
}

/** The tokens were not available in time, so nothing was taken. */
export class RateLimited extends PacelineError {
  override name = "RateLimited";
  /** The expected time until the tokens are available. */
  readonly retryAfterMs: number;

  constructor(message: string, retryAfterMs = 0) {
    super(message, "RATE_LIMITED");
    this.retryAfterMs = retryAfterMs;
  }
}

/** The server cannot be reached, or cannot serve for now. The call may have taken effect. */
export class Unavailable extends PacelineError {
  override name = "Unavailable";
}

/** The server rejected the call, or ended the job early. */
export class Rejected extends PacelineError {
  override name = "Rejected";
}
