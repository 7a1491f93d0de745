const FIRST_DELAY_MS = 100;
/** This is short because a restarted server has no workers until they reconnect. */
const MAX_DELAY_MS = 2000;

/** Returns from half of `ms` to all of it, so that many clients do not retry at the same moment. */
export function jitter(ms: number): number {
  return ms * (0.5 + Math.random() / 2);
}

/** Exponential backoff over one outage, which lasts from the first `nextDelayMs` until `reset`. */
export class ReconnectBackoff {
  readonly #reconnectForMs: number;
  #outageStart: number | undefined;
  #delayMs = FIRST_DELAY_MS;

  constructor(reconnectForMs: number) {
    this.#reconnectForMs = reconnectForMs;
  }

  get isInOutage(): boolean {
    return this.#outageStart !== undefined;
  }

  reset(): void {
    this.#outageStart = undefined;
    this.#delayMs = FIRST_DELAY_MS;
  }

  /** Returns the delay before the next attempt, unless the outage has lasted `reconnectForMs`. */
  nextDelayMs(): number | undefined {
    const now = performance.now();
    const leftMs = this.#reconnectForMs - (now - (this.#outageStart ??= now));
    const delayMs = jitter(this.#delayMs);
    this.#delayMs = Math.min(this.#delayMs * 2, MAX_DELAY_MS);
    return leftMs > 0 ? Math.min(delayMs, leftMs) : undefined;
  }
}
