/** This is half of the middleware's default timeout, so that it passes before callers give up. */
const SLOW_BATCH_MS = 250;
/** A server that was slow as a whole answers its requests closer together than this. */
const OVERTAKEN_FOR_MS = 100;
/** While a node is stalled, this leaves about one call in 40 in a batch. */
const PAUSE_MS = 10_000;

/**
 * Notices when only some keys are slow, as when one node of a Redis Cluster stalls. A batch is
 * answered when its slowest call is, so calls should then be sent alone.
 *
 * That costs Node many times more, so a slow batch alone is not enough. Calls go alone while it
 * lasts, and for longer only if one of them overtakes it.
 */
export class StallDetector {
  /** When each batch in flight was sent, oldest first. */
  readonly #batches = new Set<{ readonly sentAt: number }>();
  #pausedUntil = 0;

  get prefersLoneCalls(): boolean {
    const now = performance.now();
    return now < this.#pausedUntil || this.#slowBatchAt(now) !== undefined;
  }

  /** Notes that a batch is sent. Returns the function to call when it has ended. */
  watchBatch(): () => void {
    const batch = { sentAt: performance.now() };
    this.#batches.add(batch);
    return () => this.#batches.delete(batch);
  }

  /** Notes the answer to a lone call that was sent at `sentAt`. */
  noteAnswer(sentAt: number): void {
    const overtaken = this.#slowBatchAt(sentAt);
    if (!overtaken) return;
    setTimeout(() => {
      if (this.#batches.has(overtaken)) this.#pausedUntil = performance.now() + PAUSE_MS;
    }, OVERTAKEN_FOR_MS).unref();
  }

  #slowBatchAt(time: number): { readonly sentAt: number } | undefined {
    const [oldest] = this.#batches;
    return oldest && time - oldest.sentAt >= SLOW_BATCH_MS ? oldest : undefined;
  }
}
