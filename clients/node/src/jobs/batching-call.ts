import { status as Code, type StatusObject } from "@grpc/grpc-js";

import { type PacelineError, Unavailable } from "../errors.js";
import type { Connection, StreamingCall } from "../rpc/connection.js";
import type { Method } from "../rpc/methods.js";
import { BATCH_BYTES } from "./bounds.js";

export interface CallHooks<Entry, Request, Response> {
  /** Returns the request that carries a batch. */
  readonly requestOf: (entries: Entry[]) => Request;
  readonly onResponse: (response: Response) => void;
  /** Follows the last response. A call that ends with OK passes an `Unavailable`. */
  readonly onEnd: (error: PacelineError) => void;
}

/**
 * A MapJobs or Work call, which sends the items or results of one turn of the event loop together.
 * Sending never waits, so it cannot stop responses from being read. The send queue needs no bound of
 * its own: a job sends no more items than its window, and a worker no more results than its slots.
 */
export class BatchingCall<Entry, Request, Response> {
  readonly #stream: StreamingCall<Request, Response>["stream"];
  readonly #cancelStream: () => void;
  readonly #requestOf: (entries: Entry[]) => Request;
  #batch: Entry[] = [];
  #batchBytes = 0;
  #isOpen = true;

  constructor(
    connection: Connection,
    method: Method<Request, Response>,
    { requestOf, onResponse, onEnd }: CallHooks<Entry, Request, Response>,
  ) {
    const { stream, cancel, errorOf } = connection.openStream(method);
    this.#stream = stream;
    this.#cancelStream = cancel;
    this.#requestOf = requestOf;
    let error: PacelineError | undefined;
    // The status reports the same failure.
    stream.on("error", () => {});
    // The status can overtake responses that are buffered, so it is kept until they have been read.
    stream.on("status", (status: StatusObject) => {
      if (status.code !== Code.OK) error = errorOf(status);
    });
    stream.on("data", (response: Response) => {
      if (this.#isOpen) onResponse(response);
    });
    stream.on("end", () => {
      if (!this.#isOpen) return;
      this.cancel();
      onEnd(error ?? new Unavailable("the server ended the call"));
    });
  }

  /** Sends a request at once. */
  send(request: Request): void {
    if (this.#isOpen) this.#stream.write(request);
  }

  /** Adds an entry of about this size to the next batch. */
  add(entry: Entry, bytes: number): void {
    if (this.#batch.push(entry) === 1) setImmediate(() => this.flush());
    this.#batchBytes += bytes;
    if (this.#batchBytes >= BATCH_BYTES) this.flush();
  }

  flush(): void {
    if (this.#batch.length === 0) return;
    this.send(this.#requestOf(this.#batch));
    this.#batch = [];
    this.#batchBytes = 0;
  }

  /** Tells the server that there are no more entries. */
  endRequests(): void {
    this.flush();
    if (!this.#stream.writableEnded) this.#stream.end();
  }

  pauseResponses(): void {
    this.#stream.pause();
  }

  resumeResponses(): void {
    this.#stream.resume();
  }

  /** Ends the call. No hook is called afterwards. */
  cancel(): void {
    this.#isOpen = false;
    this.#cancelStream();
  }
}
