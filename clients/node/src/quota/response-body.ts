import type { ReadableStreamReadResult } from "node:stream/web";

import { onAbort } from "../abort.js";
import { startTimeout, waitFor } from "../timeout.js";
import type { Attempt } from "./attempt.js";
import type { OutgoingRequest } from "./outgoing-request.js";

/** This much of an error's body is read before the response is returned. Real ones are under 2 KiB. */
const MAX_READ_AHEAD_BYTES = 64 << 10;
/** An error's body comes with its headers. One that stalls must not hold back a pause for long. */
const MAX_READ_AHEAD_MS = 2000;

type Read = Promise<ReadableStreamReadResult<Uint8Array>>;

const droppedBodies = new FinalizationRegistry<ResponseBody>((body) => void body.cancel());

/**
 * Passes a provider's body through unchanged, and finishes its attempt when it ends, fails, or is
 * cancelled, aborted or garbage-collected. It never refers to the stream that the caller gets, as
 * that could then not be collected.
 */
export class ResponseBody {
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  readonly #attempt: Attempt;
  readonly #request: OutgoingRequest;
  readonly #readsAhead: Read[] = [];
  #hasArrived = false;
  #stopListening: (() => void) | undefined;

  constructor(source: ReadableStream<Uint8Array>, attempt: Attempt, request: OutgoingRequest) {
    this.#reader = source.getReader();
    this.#attempt = attempt;
    this.#request = request;
  }

  /** Returns the start of the body, which the caller will still get. A failure is left to the caller. */
  async readAhead(): Promise<string> {
    const chunks: Uint8Array[] = [];
    const expiry = new AbortController();
    const stopTimeout = startTimeout(MAX_READ_AHEAD_MS, () => expiry.abort());
    for (let size = 0; size < MAX_READ_AHEAD_BYTES;) {
      const read = this.#read();
      this.#readsAhead.push(read);
      const result = await waitFor(read, Infinity, expiry.signal).catch(() => undefined);
      this.#hasArrived = result?.done ?? false;
      if (result === undefined || result.done) break;
      chunks.push(result.value);
      size += Math.max(result.value.length, 1);
    }
    stopTimeout();
    return Buffer.concat(chunks).toString();
  }

  /** Returns the stream for the caller. Call it once, after the response has been reported. */
  async open(): Promise<ReadableStream<Uint8Array>> {
    const { signal } = this.#request;
    if (signal?.aborted) {
      void this.cancel(signal.reason);
      signal.throwIfAborted();
    }
    // Callers often ignore an error's body, and one that has arrived needs its slot no longer.
    if (this.#hasArrived) await this.#finish();
    else this.#finishOnFailure();
    const stream = new ReadableStream({
      type: "bytes",
      pull: (controller) => this.#pull(controller),
      cancel: (reason) => this.cancel(reason),
    });
    droppedBodies.register(stream, this);
    return stream;
  }

  /** Stops the download, and finishes the attempt. It never fails. */
  async cancel(reason?: unknown): Promise<void> {
    // A body that has failed already cannot be cancelled, and need not be.
    this.#reader.cancel(reason).catch(() => undefined);
    await this.#finish();
  }

  /** A request may be aborted, or its connection may fail, while nobody is reading. */
  #finishOnFailure(): void {
    const { signal } = this.#request;
    this.#stopListening = signal && onAbort(signal, (reason) => void this.cancel(reason));
    this.#reader.closed.catch(() => this.#finish());
  }

  async #pull(controller: ReadableByteStreamController): Promise<void> {
    const chunk = await this.#nextChunk().catch(async (error: unknown) => {
      if (!this.#request.signal?.aborted) await this.#finish();
      throw error;
    });
    if (chunk !== undefined) {
      // A byte stream takes over the chunk's memory, which its source may share with other chunks.
      controller.enqueue(new Uint8Array(chunk));
      return;
    }
    // The end is held back, so that the caller's next request finds the cost settled.
    await this.#finish();
    controller.close();
    controller.byobRequest?.respond(0);
  }

  /** Skips empty chunks, which a byte stream refuses. */
  async #nextChunk(): Promise<Uint8Array | undefined> {
    for (;;) {
      const { done, value } = await (this.#readsAhead.shift() ?? this.#read());
      this.#request.signal?.throwIfAborted();
      if (done) return undefined;
      if (value.length > 0) return value;
    }
  }

  async #read(): Read {
    const result = await this.#reader.read();
    if (!result.done) this.#attempt.feed(result.value);
    return result;
  }

  #finish(): Promise<void> {
    this.#stopListening?.();
    return this.#attempt.finish();
  }
}
