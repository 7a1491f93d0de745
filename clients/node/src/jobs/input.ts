import { Readable } from "node:stream";
import { setImmediate as nextTurn } from "node:timers/promises";

import { wrongType } from "../arguments.js";
import { waitFor } from "../timeout.js";
import { TIME_SLICE_MS } from "./bounds.js";

/**
 * An async generator closes only once its current read has finished, which may be never. So a job
 * that stops during a read waits no longer than this for its input to close.
 */
const CLOSE_DURING_READ_MS = 250;

export interface ItemSink<Item> {
  readonly hasRoom: () => boolean;
  readonly add: (item: Item, index: number) => void;
}

/** A job's sync or async iterable, which is read only while there is room for its items. */
export class Input<Item> {
  readonly #iterator: Iterator<Item, unknown> | AsyncIterator<Item, unknown>;
  readonly #isAsync: boolean;
  readonly #stream: Readable | undefined;
  #state: "open" | "ended" | "failed" | "closed" = "open";
  #isReading = false;
  #count = 0;

  constructor(items: Iterable<Item> | AsyncIterable<Item>) {
    if (typeof items === "string") {
      throw new TypeError(
        "items must be a list, not a string: pass [text] for one item, or split it into several",
      );
    }
    const source = Object(items) as Partial<Iterable<Item> & AsyncIterable<Item>>;
    const asyncIterator = source[Symbol.asyncIterator]?.();
    const iterator = asyncIterator ?? source[Symbol.iterator]?.();
    if (!iterator) throw wrongType("items", "an iterable or an async iterable", items);
    this.#iterator = iterator;
    this.#isAsync = asyncIterator !== undefined;
    // A stream's iterator does nothing before its first read. An earlier error would crash the
    // process without a listener, and with one it is thrown by that read.
    this.#stream = items instanceof Readable ? items.on("error", () => {}) : undefined;
  }

  /** Whether every item has been read. */
  get hasEnded(): boolean {
    return this.#state === "ended";
  }

  /**
   * Reads until the sink is full or the input ends, and rejects with the input's own error. It does
   * nothing if an earlier call is still reading.
   */
  async readInto(sink: ItemSink<Item>): Promise<void> {
    if (this.#isReading) return;
    this.#isReading = true;
    try {
      let sliceEnd = performance.now() + TIME_SLICE_MS;
      while (this.#isOpen() && sink.hasRoom()) {
        const read = this.#iterator.next();
        const next = this.#isAsync ? await read : (read as IteratorResult<Item, unknown>);
        if (!this.#isOpen()) return;
        if (next.done) this.#state = "ended";
        else sink.add(next.value, this.#count++);
        if (performance.now() >= sliceEnd) {
          await nextTurn();
          sliceEnd = performance.now() + TIME_SLICE_MS;
        }
      }
    } catch (error) {
      this.#state = "failed";
      throw error;
    } finally {
      this.#isReading = false;
    }
  }

  /** Closes an input that has not ended, as leaving a `for await` loop would. */
  async close(): Promise<void> {
    if (!this.#isOpen()) return;
    this.#state = "closed";
    // This ends a read that is waiting, such as one from stdin, which would keep the process alive.
    this.#stream?.destroy();
    // The input's own code may have stopped the job, and a generator cannot be closed while it runs.
    await Promise.resolve();
    const closed = this.#iterator.return?.();
    await waitFor(closed, this.#isReading ? CLOSE_DURING_READ_MS : Infinity);
  }

  #isOpen(): boolean {
    return this.#state === "open";
  }
}
