import { toMs } from "../rpc/duration.js";
import type * as proto from "../rpc/messages.js";

/** This is a server's cursor, followed by the three fields that `toString` adds to it. */
const WITHIN_BATCH = /^(.*)~(\d+)~(\d+)~([^~]*)$/s;

/**
 * A reader's place among a job's results. The server's cursors lie between batches, and a loop can
 * end within one. So this also counts the results taken since the cursor, which the next read skips.
 *
 * One count would skip too many once `retryFailed` has dropped the failures. Successes are never
 * dropped, so they are counted alone. The failures after the last of them are skipped only if the
 * first is still there, as all failures are dropped together.
 */
export class Position {
  #cursor: string;
  /** What the caller has taken since the cursor. */
  #taken: { successes: number; failures: number };
  /** What the current call has returned since the cursor. */
  #passed = { successes: 0, failures: 0 };
  #firstFailure: string;

  constructor(text: string) {
    const [, cursor = text, successes = 0, failures = 0, first = ""] =
      WITHIN_BATCH.exec(text) ?? [];
    this.#cursor = cursor;
    this.#taken = { successes: Number(successes), failures: Number(failures) };
    this.#firstFailure = first;
  }

  /** Notes that a call starts, and returns the cursor to send. */
  startCall(): string {
    this.#passed = { successes: 0, failures: 0 };
    return this.#cursor;
  }

  /** Moves past the call's next result, and returns whether the caller has yet to see it. */
  take(result: proto.ItemResult): boolean {
    const [taken, passed] = [this.#taken, this.#passed];
    if (passed.successes < taken.successes) {
      if (!result.error) passed.successes++;
      return false;
    }
    if (!result.error) {
      taken.successes = ++passed.successes;
      taken.failures = passed.failures = 0;
      this.#firstFailure = "";
      return true;
    }
    if (passed.failures === 0) {
      // The duration tells a failure from a later one of the same item.
      const failure = `${result.index ?? 0}-${toMs(result.duration)}`;
      if (failure !== this.#firstFailure) taken.failures = 0;
      this.#firstFailure = failure;
    }
    if (++passed.failures <= taken.failures) return false;
    taken.failures = passed.failures;
    return true;
  }

  /** Moves to the cursor that follows a batch, unless the caller has taken results beyond it. */
  endBatch(cursor: string): void {
    const [taken, passed] = [this.#taken, this.#passed];
    if (passed.successes < taken.successes || passed.failures < taken.failures) return;
    this.#cursor = cursor;
    taken.successes = taken.failures = passed.successes = passed.failures = 0;
    this.#firstFailure = "";
  }

  toString(): string {
    const { successes, failures } = this.#taken;
    if (successes + failures === 0) return this.#cursor;
    return [this.#cursor, successes, failures, this.#firstFailure].join("~");
  }
}
