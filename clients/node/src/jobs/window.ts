import type * as proto from "../rpc/messages.js";
import { MIB } from "./bounds.js";
import type { TaskFailed } from "./errors.js";
import type { EncodedItem } from "./item-encoder.js";
import { decodeResult, failure, isAborted, shouldResend } from "./item-results.js";
import { payloadBytes, type PayloadFormat } from "./payloads.js";
import type { ItemResult } from "./types.js";

/**
 * The window is full once its items take this much. It is less than the server's default byte
 * budget for a job, so the server reads everything that is sent.
 */
const MAX_UNFINISHED_BYTES = 48 * MIB;
/**
 * Responses are not read while the values that wait for the caller take this much. Until then they
 * are read at once, because grpc-js discards the unread ones when a call fails.
 */
const MAX_READY_BYTES = 16 * MIB;

/**
 * Tracks each item from when it is read until its result is taken, across reconnections. Every
 * admitted item produces exactly one result. The window's size bounds all of its collections.
 */
export class Window {
  readonly #size: number;
  readonly #format: PayloadFormat;
  /** The items sent on the current call, by their position in it, which is how results name them. */
  readonly #sent = new Map<number, EncodedItem>();
  #nextPosition = 0;
  /** The items to send, oldest first. They are new, or were sent on a call that was lost. */
  #unsent: EncodedItem[] = [];
  #itemBytes = 0;
  /** In an ordered job, the results that wait for an item that had to be sent again. */
  readonly #outOfOrder: Map<number, ItemResult> | undefined;
  #nextInOrder = 0;
  readonly #ready: ItemResult[] = [];
  #readyBytes = 0;
  /** Whether the server has aborted an item on the current call, and so will run no new ones. */
  #isCallEnding = false;
  #admitted = 0;
  #released = 0;
  #errors = 0;

  constructor({ window, ordered }: proto.JobSpec, format: PayloadFormat) {
    this.#size = window;
    this.#format = format;
    this.#outOfOrder = ordered ? new Map() : undefined;
  }

  get hasRoom(): boolean {
    if (this.#isCallEnding) return false;
    return this.#admitted - this.#released < this.#size && this.#itemBytes < MAX_UNFINISHED_BYTES;
  }

  /** With nothing for the caller to take, only reading more results can make progress. */
  get hasRoomForResults(): boolean {
    return this.#ready.length === 0 || this.#readyBytes < MAX_READY_BYTES;
  }

  get hasAllResults(): boolean {
    return this.#sent.size === 0 && this.#unsent.length === 0;
  }

  /** The number of failures that servers have counted towards `maxErrors`. */
  get errors(): number {
    return this.#errors;
  }

  admit(item: EncodedItem): void {
    this.#admitted++;
    this.#itemBytes += item.bytes;
    this.#unsent.push(item);
  }

  /** Returns the items to send on the current call, which must be sent in this order. */
  takeUnsent(): EncodedItem[] {
    const items = this.#unsent;
    this.#unsent = [];
    for (const item of items) this.#sent.set(this.#nextPosition++, item);
    return items;
  }

  /** Records a result from the server, and returns whether it completed an item. */
  record(result: proto.ItemResult): boolean {
    const position = result.index ?? 0;
    const item = this.#sent.get(position);
    this.#isCallEnding ||= isAborted(result);
    if (!item || shouldResend(result)) return false;
    this.#sent.delete(position);
    if (result.error) this.#errors++;
    this.#readyBytes += result.error?.message.length ?? payloadBytes(result.value);
    this.#complete(item, decodeResult(item, result, this.#format));
    return true;
  }

  /** Queues the items that have no result for the next call, after the current one has ended. */
  requeueSent(): void {
    this.#unsent = [...this.#sent.values(), ...this.#unsent];
    this.#sent.clear();
    this.#nextPosition = 0;
    this.#isCallEnding = false;
  }

  /** Fails every item that has no result. */
  abort(error: TaskFailed): void {
    this.requeueSent();
    for (const item of this.#unsent.splice(0)) this.#complete(item, failure(item.index, error));
  }

  /** Returns the results that are ready. They keep their room in the window until `release`. */
  takeReady(): ItemResult[] {
    this.#readyBytes = 0;
    return this.#ready.splice(0);
  }

  release(count: number): void {
    this.#released += count;
  }

  #complete(item: EncodedItem, result: ItemResult): void {
    this.#itemBytes -= item.bytes;
    if (!this.#outOfOrder) {
      this.#ready.push(result);
      return;
    }
    this.#outOfOrder.set(item.index, result);
    for (let next; (next = this.#outOfOrder.get(this.#nextInOrder));) {
      this.#outOfOrder.delete(this.#nextInOrder++);
      this.#ready.push(next);
    }
  }
}
