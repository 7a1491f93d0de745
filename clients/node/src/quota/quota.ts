import { checkInteger } from "../arguments.js";
import type { Claim } from "../claims.js";
import type { Client } from "../client.js";
import { Rejected } from "../errors.js";
import type { AcquireOptions } from "../options.js";
import type { Permit } from "../results.js";
import { Attempt, MAX_TOKENS, type QuotaClaims } from "./attempt.js";
import type { OutgoingRequest } from "./outgoing-request.js";

/** The checked options of `quotaFetch`. */
export interface QuotaSettings extends QuotaClaims {
  readonly estimate: (body: string) => number;
  readonly waiting: Omit<AcquireOptions, "signal">;
}

/** Takes the tokens that each request needs before it is sent. */
export class Quota {
  readonly #client: Client;
  readonly #settings: QuotaSettings;

  constructor(client: Client, settings: QuotaSettings) {
    this.#client = client;
    this.#settings = settings;
  }

  /** Waits until a request may be sent. */
  async start(request: OutgoingRequest): Promise<Attempt> {
    const { tokens } = this.#settings;
    const { signal } = request;
    if (tokens === undefined) {
      return new Attempt(this.#client, this.#settings, await this.#acquire(undefined, signal));
    }
    const body = await request.readBody();
    // Even a request with no estimate claims a token, because a claim of none ignores a pause.
    const wanted = Math.min(Math.max(this.#estimate(body ?? ""), tokens.tokens ?? 1), MAX_TOKENS);
    const { permit, claimed } = await this.#acquireUpTo(tokens, wanted, signal);
    let bucket = permit.buckets.at(-1);
    try {
      if (claimed < wanted) {
        const { key, limit } = tokens;
        bucket = await this.#client.adjust(key, claimed - wanted, { limit, signal });
      }
    } catch (error) {
      void permit.release();
      throw error;
    }
    return new Attempt(this.#client, this.#settings, permit, {
      tokens: wanted,
      balanceAfter: bucket?.remaining ?? Infinity,
      // A request with no body only fetches an earlier result, whose usage was charged then.
      hasUsage: body !== "",
    });
  }

  #estimate(body: string): number {
    const { estimate } = this.#settings;
    const cost: unknown = estimate(body);
    // Estimates are often quotients, such as a length divided by four.
    const rounded = typeof cost === "number" ? Math.min(Math.ceil(cost), MAX_TOKENS) : cost;
    return checkInteger(rounded, "the result of estimate");
  }

  /** Acquires as many of the tokens as fit in their bucket. */
  async #acquireUpTo(
    claim: Claim,
    wanted: number,
    signal: AbortSignal | undefined,
  ): Promise<{ permit: Permit; claimed: number }> {
    const acquire = async (tokens: number) => ({
      permit: await this.#acquire({ ...claim, tokens }, signal),
      claimed: tokens,
    });
    try {
      return await acquire(wanted);
    } catch (error) {
      if (!(error instanceof Rejected && error.reason === "EXCEEDS_CAPACITY")) throw error;
      // Only the server knows the capacity, since its configuration may set or change it.
      const bucket = await this.#client.adjust(claim.key, 0, { limit: claim.limit, signal });
      const capacities = [bucket, ...bucket.parts].map((part) => part.limit?.capacity ?? 0);
      const most = Math.min(...capacities) - (claim.headroom ?? 0);
      if (most <= 0 || most >= wanted) throw error;
      return acquire(most);
    }
  }

  #acquire(tokens: Claim | undefined, signal: AbortSignal | undefined): Promise<Permit> {
    const { requests, waiting } = this.#settings;
    const claims = [requests, tokens].filter((claim) => claim !== undefined);
    return this.#client.acquire(claims, { ...waiting, signal });
  }
}
