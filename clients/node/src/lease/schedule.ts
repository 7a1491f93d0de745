import { toMs } from "../rpc/duration.js";
import type * as proto from "../rpc/messages.js";

// The server's own default and bounds. They keep a malformed grant from causing a busy loop.
const DEFAULT_TTL_MS = 30_000;
const MIN_TTL_MS = 100;
const MAX_TTL_MS = 86_400_000;
/** A failed renewal is repeated after a tenth of the `ttl`, or after this long if that is sooner. */
const MAX_RETRY_DELAY_MS = 1000;

/**
 * Decides when one lease is renewed, and when it counts as lost. It does no I/O.
 *
 * A lease is due a third of its `ttl` after its last renewal, so it survives one that gets no
 * answer. When one is due, all that are at least halfway to being due go with it. Leases with the
 * same `ttl` therefore need at most six rounds in that time, however many there are.
 */
export class Schedule {
  readonly lease: proto.Lease;
  readonly #ttlMs: number;
  #dueAt: number;
  #expiresAt: number;

  constructor(lease: proto.Lease, now: number) {
    this.lease = lease;
    this.#ttlMs = Math.min(Math.max(toMs(lease.ttl) || DEFAULT_TTL_MS, MIN_TTL_MS), MAX_TTL_MS);
    this.#dueAt = now + this.#ttlMs / 3;
    this.#expiresAt = now + this.#ttlMs;
  }

  /** When the lease is next due, or expires. */
  get wakeAt(): number {
    return Math.min(this.#dueAt, this.#expiresAt);
  }

  isLost(now: number): boolean {
    return now >= this.#expiresAt;
  }

  lose(): void {
    this.#expiresAt = -Infinity;
  }

  /** Returns whether to renew the lease in a round that starts now. If so, it plans the next. */
  takeIfDue(now: number): boolean {
    if (this.#dueAt > now + this.#ttlMs / 6) return false;
    this.#dueAt = now + this.#ttlMs / 3;
    return true;
  }

  /**
   * Records a renewal. It counts from `sentAt`, because the server's own count began no earlier. An
   * answer that comes after the expiry is ignored, so that a lost lease stays lost.
   */
  extend(sentAt: number, now: number): void {
    if (!this.isLost(now)) this.#expiresAt = Math.max(this.#expiresAt, sentAt + this.#ttlMs);
  }

  retrySoon(now: number): void {
    this.#dueAt = Math.min(this.#dueAt, now + Math.min(this.#ttlMs / 10, MAX_RETRY_DELAY_MS));
  }
}
