import { abortable, type Signals } from "../abort.js";
import { BATCH_BYTES } from "../jobs/bounds.js";
import type { Input, ItemSink } from "../jobs/input.js";
import type { ItemEncoder } from "../jobs/item-encoder.js";
import type * as proto from "../rpc/messages.js";
import { warn } from "../warnings.js";
import { toStoredItem } from "./items.js";

/** Reads an input one batch ahead of its consumer, which never waits for a batch to fill. */
export class Batches<Item> {
  readonly #input: Input<Item>;
  readonly #encoder: ItemEncoder<Item>;
  #items: proto.Item[] = [];
  #bytes = 0;
  #failure: { readonly error: unknown } | undefined;
  #hasWarned = false;
  #wake = () => {};

  constructor(input: Input<Item>, encoder: ItemEncoder<Item>) {
    this.#input = input;
    this.#encoder = encoder;
  }

  /** Yields until the input ends. If it fails, its error follows the items that came before. */
  async *read(signals: Signals): AsyncGenerator<proto.Item[], void, undefined> {
    this.#readAhead();
    for (;;) {
      if (this.#items.length > 0) {
        const items = this.#items.splice(0);
        this.#bytes = 0;
        this.#readAhead();
        yield items;
      } else if (this.#failure) {
        throw this.#failure.error;
      } else if (this.#input.hasEnded) {
        return;
      } else {
        await abortable<undefined>(signals, (resolve) => {
          this.#wake = () => resolve(undefined);
          return () => {};
        });
      }
    }
  }

  #readAhead(): void {
    void this.#input
      .readInto(this.#sink)
      .catch((error: unknown) => (this.#failure = { error }))
      .then(() => this.#wake());
  }

  /** The stored result cannot hold the cause, so the first one is reported now. */
  #warnOnce(index: number, problem: string): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    warn(`item ${index} cannot be sent, and will fail as invalid (${problem})`);
  }

  readonly #sink: ItemSink<Item> = {
    hasRoom: () => this.#bytes < BATCH_BYTES,
    add: (item, index) => {
      const encoded = this.#encoder.encode(item, index);
      if (encoded.problem !== undefined) this.#warnOnce(index, encoded.problem);
      this.#bytes += encoded.bytes;
      if (this.#items.push(toStoredItem(encoded)) === 1) this.#wake();
    },
  };
}
