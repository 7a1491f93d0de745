// Decides when a limiter call is sent again. That needs proof that the call had no effect: a
// connection that breaks after the request was written proves nothing, so no call counts twice.

import { type PacelineError, Unavailable } from "../errors.js";
import { jitter } from "./backoff.js";

/** A call that does not wait for tokens is resent this often, which delays it by at most 70 ms. */
const QUICK_RESENDS = 4;
/**
 * A call that waits is resent this often, which takes about 8 s. That allows for a load balancer
 * that chooses the stopping replica several times.
 */
const WAITING_RESENDS = 48;
/** A call that waits gives up sooner, after about 2 s, if nothing listens at the address. */
const REFUSED_RESENDS = 16;
/** The first resend is immediate. The delays then double from the first to the maximum. */
const FIRST_DELAY_MS = 10;
const MAX_DELAY_MS = 250;
/**
 * A call that a server held for this long was in a wait queue there. Its count of resends
 * restarts, which lets it outlast any number of restarts.
 */
const QUEUED_AFTER_MS = 1000;

/** grpc-js tells these failures from others only by their messages. */
const NOT_ACCEPTED =
  /Stream refused by server|Failed to start HTTP\/2 stream|Channel closed before call started/;
const REFUSED = /connect ECONNREFUSED/;

/** Returns whether a call failed because nothing listens at the server's address. */
export function isConnectionRefused(error: unknown): boolean {
  return error instanceof Unavailable && error.reason === undefined && REFUSED.test(error.message);
}

/** The attempts of one call. */
export class Resends {
  readonly #maxWaitMs: number;
  readonly #start = performance.now();
  #count = 0;
  #elapsedMs = 0;
  /** This explains a failure better than the refused connections that follow it. */
  #shutdown: PacelineError | undefined;

  /** `maxWaitMs` is how long the call may wait for tokens. */
  constructor(maxWaitMs: number) {
    this.#maxWaitMs = maxWaitMs;
  }

  /** Notes that a resend starts, and returns the time since the first attempt did. */
  startAttempt(): number {
    this.#elapsedMs = performance.now() - this.#start;
    return this.#elapsedMs;
  }

  /** Returns the delay before the next attempt, or throws the call's error if there is none. */
  delayAfter(error: PacelineError): number {
    const isShuttingDown = error.reason === "SHUTTING_DOWN";
    const isRefused = isConnectionRefused(error);
    const isNotAccepted = error.reason === undefined && NOT_ACCEPTED.test(error.message);
    if (!isShuttingDown && !isRefused && !isNotAccepted) throw error;

    const nowMs = performance.now() - this.#start;
    if (isShuttingDown && nowMs - this.#elapsedMs >= QUEUED_AFTER_MS) this.#count = 0;
    const leftMs = Math.max(this.#maxWaitMs - nowMs, 0);
    if (this.#count >= this.#maxResends(isRefused, leftMs)) throw this.#shutdown ?? error;
    if (!isRefused) this.#shutdown = error;

    const doublings = this.#count++ - 1;
    if (doublings < 0) return 0;
    // Jitter spreads out the waiters that one server has refused together.
    const delayMs = jitter(Math.min(FIRST_DELAY_MS * 2 ** doublings, MAX_DELAY_MS));
    return this.#maxWaitMs > 0 ? Math.min(delayMs, leftMs) : delayMs;
  }

  #maxResends(isRefused: boolean, leftMs: number): number {
    // The server is probably down, and a caller that fails open should not wait for it.
    if (isRefused && !this.#shutdown) return 0;
    if (leftMs === 0) return QUICK_RESENDS;
    return isRefused ? REFUSED_RESENDS : WAITING_RESENDS;
  }
}
