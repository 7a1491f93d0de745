import { onAbort } from "../abort.js";
import type { Claims } from "../claims.js";
import type { Client } from "../client.js";
import { PacelineError, RateLimited, Unavailable } from "../errors.js";
import type { Decision, Permit } from "../results.js";
import { startTimeout } from "../timeout.js";
import { causeOf, warn } from "../warnings.js";
import { type HeaderFields, headersFor, isConcurrent } from "./headers.js";
import { NO_DECISION, OVER_LIMIT, type Refusal, REFUSALS_BY_REASON } from "./refusal.js";

/** The checked options of `rateLimit`. */
export interface RateLimitSettings {
  readonly onFailure: "allow" | "refuse";
  readonly timeoutMs: number;
  readonly maxWaitMs: number;
}

/** What to do with one request. It is served unless there is a refusal. */
export interface Admission {
  readonly refusal?: Refusal;
  readonly headers?: HeaderFields;
  /** Frees the slots that the request holds. */
  readonly release?: () => Promise<void>;
}

/** Asks the limiter about requests, and applies `onFailure` when it makes no decision. */
export class RequestLimiter {
  readonly #client: Client;
  readonly #settings: RateLimitSettings;
  /** It holds only the few entries of `REFUSALS_BY_REASON`. */
  readonly #reportedRefusals = new Set<Refusal>();
  #isFailing = false;

  constructor(client: Client, settings: RateLimitSettings) {
    this.#client = client;
    this.#settings = settings;
  }

  /**
   * Decides about a request, whose disconnection aborts `signal`. It rejects only if the claims are
   * of the wrong type, or with the signal's reason.
   */
  async admit(claims: Claims, signal: AbortSignal): Promise<Admission> {
    try {
      const admission = await this.#decide(claims, signal);
      this.#noteDecision();
      return admission;
    } catch (error) {
      if (!(error instanceof PacelineError)) throw error;
      const refusal = REFUSALS_BY_REASON.get(error.reason);
      if (refusal) {
        this.#noteDecision();
        this.#noteRejection(refusal, error);
        return { refusal };
      }
      this.#noteFailure(error);
      return this.#settings.onFailure === "allow" ? {} : { refusal: NO_DECISION };
    }
  }

  /** Tries first even if the request may wait, as a refused `acquire` describes no buckets. */
  async #decide(claims: Claims, disconnected: AbortSignal): Promise<Admission> {
    const { timeoutMs, maxWaitMs } = this.#settings;
    const decision = await within(timeoutMs, disconnected, (signal) =>
      this.#client.tryConsume(claims, { signal }),
    );
    if (decision.allowed) return served(decision);
    let { retryAfterMs } = decision;
    if (isWorthWaiting(decision, maxWaitMs)) {
      try {
        const permit = await within(timeoutMs + maxWaitMs, disconnected, (signal) =>
          this.#client.acquire(claims, { maxWaitMs, signal }),
        );
        return served(permit);
      } catch (error) {
        // The request is known to be over its limit, so the refusal stands after any failure.
        if (error instanceof RateLimited) retryAfterMs = error.retryAfterMs;
      }
    }
    const headers = headersFor(decision.buckets, retryAfterMs);
    return { refusal: { ...OVER_LIMIT, retryAfterMs }, headers };
  }

  /** A mistake in `claims` causes these too, and the empty response does not say which. */
  #noteRejection(refusal: Refusal, error: PacelineError): void {
    if (this.#reportedRefusals.has(refusal)) return;
    this.#reportedRefusals.add(refusal);
    const answer = `such requests get ${refusal.status}`;
    warn(`the rate limiter rejected a request's claims, and ${answer}: ${causeOf(error)}`);
  }

  /** An outage is reported when it starts and ends, and not for each request. */
  #noteFailure(error: PacelineError): void {
    if (this.#isFailing) return;
    this.#isFailing = true;
    const { onFailure } = this.#settings;
    warn(`the rate limiter made no decision, and onFailure is "${onFailure}": ${causeOf(error)}`);
  }

  #noteDecision(): void {
    if (this.#isFailing) warn("the rate limiter is making decisions again");
    this.#isFailing = false;
  }
}

function served({ buckets, release }: Decision | Permit): Admission {
  return { headers: headersFor(buckets), release };
}

function isWorthWaiting({ retryAfterMs, buckets }: Decision, maxWaitMs: number): boolean {
  // The wait for a slot is only a guess, as one may be released at any moment.
  const lacksSlots = buckets.some((bucket) => bucket.exceeded && isConcurrent(bucket));
  return maxWaitMs > 0 && (retryAfterMs <= maxWaitMs || lacksSlots);
}

/** Makes a call with a signal that aborts after `ms`, or when `outer` does. */
async function within<T>(
  ms: number,
  outer: AbortSignal,
  call: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  outer.throwIfAborted();
  const controller = new AbortController();
  const giveUp = () => {
    const message = `no answer in ${ms} ms: check the server, or raise timeoutMs`;
    controller.abort(new Unavailable(message));
  };
  const stopTimeout = startTimeout(ms, giveUp);
  const stopListening = onAbort(outer, (reason) => controller.abort(reason));
  try {
    return await call(controller.signal);
  } finally {
    stopTimeout();
    stopListening();
  }
}
