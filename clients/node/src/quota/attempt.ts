import type { Claim } from "../claims.js";
import type { Client } from "../client.js";
import type { Remaining } from "../provider/remaining.js";
import type { Signals } from "../provider/signals.js";
import { type Usage, type UsageReader, usageReaderFor } from "../provider/usage.js";
import type { Permit } from "../results.js";
import { waitFor } from "../timeout.js";
import { causeOf, warn } from "../warnings.js";

/** The server accepts no larger claim or adjustment. */
export const MAX_TOKENS = 1e12;
/** A limiter that hangs holds back a response for this long. Its calls then go on unawaited. */
const MAX_DELAY_MS = 3000;
const NO_COST: Usage = { tokens: 0, isFinal: true };

/** A quota's claims, of which it has at least one. */
export interface QuotaClaims {
  readonly requests: Claim | undefined;
  readonly tokens: Claim | undefined;
}

/** The tokens that a request was charged before it was sent. */
interface Charge {
  readonly tokens: number;
  readonly balanceAfter: number;
  readonly hasUsage: boolean;
}

/**
 * One request's use of a quota, from its grant to its real cost. The caller has paid for its
 * response, so a failure of the limiter is only a warning, and no method rejects.
 */
export class Attempt {
  readonly #client: Client;
  readonly #claims: QuotaClaims;
  readonly #permit: Permit;
  /** This is unset once the cost is settled. */
  #charge: Charge | undefined;
  #reportedTokens: number | undefined;
  #usageReader: UsageReader | undefined;
  #reported: Promise<void> | undefined;
  #finished: Promise<void> | undefined;

  constructor(client: Client, claims: QuotaClaims, permit: Permit, charge?: Charge) {
    this.#client = client;
    this.#claims = claims;
    this.#permit = permit;
    this.#charge = charge;
  }

  /** Prepares to look for a usage in a body of this type. */
  expectBody(contentType: string | null): void {
    if (this.#charge?.hasUsage) this.#usageReader = usageReaderFor(contentType);
  }

  /** Takes the next part of the body. */
  feed(chunk: Uint8Array): void {
    this.#usageReader?.feed(chunk);
  }

  /** Follows what a response says about the limits. `signal` ends only the wait for that. */
  report(status: number, signals: Signals, signal: AbortSignal | undefined): Promise<void> {
    this.#reported = this.#follow(status, signals).catch(warnOfFailure);
    return waitFor(this.#reported, MAX_DELAY_MS, signal);
  }

  /** Settles the real cost if it is known, and frees any slots. Later calls only wait for that. */
  finish({ wasSent = true } = {}): Promise<void> {
    this.#finished ??= waitFor(this.#settleAndRelease(wasSent), MAX_DELAY_MS);
    return this.#finished;
  }

  async #follow(status: number, signals: Signals): Promise<void> {
    const { requests, tokens } = this.#claims;
    this.#reportedTokens = signals.tokens && Math.min(signals.tokens.count, MAX_TOKENS);
    await this.#pause(requests, signals.pauseMs);
    await Promise.all([
      this.#lower(requests, signals.requests),
      this.#lower(tokens, signals.tokens),
    ]);
    // After any other server error, the provider may have done the work and counted it.
    const wasRefused = (status >= 300 && status < 500) || signals.pauseMs !== undefined;
    if (wasRefused) await this.#settle(NO_COST);
    // This comes last, because a paused bucket accepts no refund.
    await this.#pause(tokens, signals.pauseMs);
  }

  async #settleAndRelease(wasSent: boolean): Promise<void> {
    const usage = wasSent ? this.#usageReader?.finish() : NO_COST;
    this.#usageReader = undefined;
    await this.#reported;
    if (usage) await this.#settle(usage).catch(warnOfFailure);
    // The slots are freed last, so that their next holder finds the corrected balance.
    await this.#permit.release();
  }

  async #pause(claim: Claim | undefined, ms: number | undefined): Promise<void> {
    if (claim && ms) await this.#client.pause(claim.key, ms, { limit: claim.limit });
  }

  async #lower(claim: Claim | undefined, left: Remaining | undefined): Promise<void> {
    if (!claim || !left) return;
    await this.#client.adjust(claim.key, 0, {
      limit: claim.limit,
      atMost: Math.min(left.count, MAX_TOKENS),
      resetsAfterMs: left.resetsAfterMs,
    });
  }

  async #settle(usage: Usage): Promise<void> {
    const [claim, charge] = [this.#claims.tokens, this.#charge];
    this.#charge = undefined;
    if (!claim || !charge) return;
    const tokens = correction(charge, usage, this.#reportedTokens);
    // Concurrent requests may each see room for a refund, so the report caps their sum.
    const atMost = tokens > 0 ? this.#reportedTokens : undefined;
    if (tokens !== 0) await this.#client.adjust(claim.key, tokens, { limit: claim.limit, atMost });
  }
}

/**
 * Returns the tokens to refund, or if negative to charge, for the real cost.
 *
 * `reported` is what the provider had left after this request, and has already lowered the balance.
 * The provider may keep its own estimate, so no refund goes above that. Nor is a cost charged again
 * if the report has taken it.
 */
function correction(charge: Charge, usage: Usage, reported: number | undefined): number {
  const difference = charge.tokens - Math.min(usage.tokens, MAX_TOKENS);
  const excess = usage.isFinal ? difference : Math.min(difference, 0);
  if (reported === undefined || charge.balanceAfter === Infinity) return excess;
  const balance = Math.floor(charge.balanceAfter);
  return Math.min(balance + excess, reported) - Math.min(balance, reported);
}

function warnOfFailure(error: unknown): void {
  warn(`a response was not reported to the rate limiter: ${causeOf(error)}`);
}
