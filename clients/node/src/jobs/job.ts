import { MAX_TIMER_MS, onAbort } from "../abort.js";
import { type PacelineError, Rejected } from "../errors.js";
import type { Connection } from "../rpc/connection.js";
import { toDuration, toMs } from "../rpc/duration.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import { BatchingCall } from "./batching-call.js";
import type { Input, ItemSink } from "./input.js";
import { aborted } from "./item-results.js";
import type { JobSettings } from "./job-settings.js";
import { Outages } from "./outages.js";
import type { ItemResult } from "./types.js";
import { Window } from "./window.js";

type Call = BatchingCall<proto.Item, proto.MapJobsRequest, proto.MapJobsResponse>;

export type Ending =
  | { readonly kind: "finished" }
  /** The job failed. Every item that was read still gets a result. */
  | { readonly kind: "failed"; readonly error: PacelineError }
  /** The caller's side stopped the job: its signal, its input, or closing the client. */
  | { readonly kind: "interrupted"; readonly error: unknown };

/** A running job: it sends items, gathers their results, and reconnects if the server is lost. */
export class Job<Item> {
  readonly #connection: Connection;
  readonly #settings: JobSettings<Item>;
  readonly #input: Input<Item>;
  readonly #window: Window;
  readonly #outages: Outages;
  #deadline = Infinity;
  /** The current call, once the server has accepted it. No item is read or sent until then. */
  #acceptedCall: Call | undefined;
  #call: Call | undefined;
  /** Runs during a backoff, and while a job with a timeout waits to be accepted. */
  #timer: NodeJS.Timeout | undefined;
  readonly #stopListening: (() => void)[] = [];
  #inputClosed: Promise<void> | undefined;
  #ending: Ending | undefined;
  #wakeReader = () => {};

  constructor(connection: Connection, settings: JobSettings<Item>, input: Input<Item>) {
    this.#connection = connection;
    this.#settings = settings;
    this.#input = input;
    this.#window = new Window(settings.spec, settings.format);
    this.#outages = new Outages(connection, settings);
  }

  /** How the job ended, once it has. */
  get ending(): Ending | undefined {
    return this.#ending;
  }

  /**
   * Runs the job, and yields its results in batches. If it ends early, the error is thrown after the
   * last batch. Closing the generator cancels the job.
   */
  async *run(): AsyncGenerator<ItemResult[], void, undefined> {
    try {
      this.#start();
      for (;;) {
        const results = this.#window.takeReady();
        if (results.length > 0) {
          this.#call?.resumeResponses();
          yield results;
          this.#window.release(results.length);
          this.#readInput();
        } else if (this.#ending) {
          if (this.#ending.kind === "finished") return;
          throw this.#ending.error;
        } else {
          await new Promise<void>((resolve) => (this.#wakeReader = resolve));
        }
      }
    } finally {
      this.#end({ kind: "finished" });
      await this.#inputClosed;
    }
  }

  /** Cancels the job, even if it has not started or is waiting for a result, and closes its input. */
  async cancel(): Promise<void> {
    if (this.#ending) return;
    this.#end({ kind: "finished" });
    await this.#inputClosed;
  }

  #start(): void {
    const { spec, signal } = this.#settings;
    for (const one of [signal, this.#connection.closed]) {
      if (one?.aborted) {
        this.#interrupt(one.reason);
        return;
      }
      if (one) this.#stopListening.push(onAbort(one, this.#interrupt));
    }
    if (spec.timeout) this.#deadline = performance.now() + toMs(spec.timeout);
    this.#open(spec);
  }

  #open(job: proto.JobSpec): void {
    const opened = performance.now();
    this.#call = new BatchingCall(this.#connection, methods.mapJobs, {
      requestOf: (items) => ({ items }),
      onResponse: ({ results }) => this.#receive(results),
      onEnd: (error) => this.#handleCallEnd(error, opened),
    });
    this.#call.send({ job, items: [] });
    const leftMs = this.#deadline - opened;
    if (leftMs <= MAX_TIMER_MS) this.#timer = setTimeout(() => this.#timeOut(), leftMs);
  }

  /** Opens another call, with what remains of the job's `timeoutMs` and `maxErrors`. */
  #reopen(): void {
    const { spec } = this.#settings;
    const leftMs = this.#deadline - performance.now();
    const errorsLeft = spec.maxErrors - this.#window.errors;
    if (leftMs < 1) {
      this.#timeOut();
    } else if (spec.maxErrors > 0 && errorsLeft <= 0) {
      const message = "the job reached its maxErrors: see the failed items' results";
      this.#fail(new Rejected(message, "TOO_MANY_ERRORS"));
    } else {
      const timeout = spec.timeout && toDuration(leftMs);
      this.#open({ ...spec, timeout, maxErrors: Math.max(errorsLeft, 0) });
    }
  }

  readonly #sink: ItemSink<Item> = {
    hasRoom: () => this.#acceptedCall !== undefined && this.#window.hasRoom,
    add: (item, index) => {
      this.#window.admit(this.#settings.encoder.encode(item, index));
      this.#sendItems();
    },
  };

  #readInput(): void {
    this.#input.readInto(this.#sink).then(() => {
      if (this.#input.hasEnded) this.#acceptedCall?.endRequests();
    }, this.#interrupt);
  }

  #sendItems(): void {
    const call = this.#acceptedCall;
    if (!call) return;
    for (const { message, bytes } of this.#window.takeUnsent()) call.add(message, bytes);
  }

  #receive(results: proto.ItemResult[]): void {
    if (!this.#acceptedCall) {
      // From here on the server enforces the timeout.
      clearTimeout(this.#timer);
      this.#acceptedCall = this.#call;
      this.#sendItems();
      this.#readInput();
    }
    for (const result of results) if (this.#window.record(result)) this.#outages.end();
    if (!this.#window.hasRoomForResults) this.#call?.pauseResponses();
    this.#wakeReader();
  }

  #handleCallEnd(error: PacelineError, opened: number): void {
    if (this.#acceptedCall) this.#outages.endIfStable(opened);
    this.#dropCall();
    if (this.#outages.isRetryable(error) && this.#input.hasEnded && this.#window.hasAllResults) {
      this.#end({ kind: "finished" });
      return;
    }
    const delayMs = this.#outages.delayAfter(error);
    if (delayMs === undefined) {
      this.#fail(error);
      return;
    }
    this.#window.requeueSent();
    const leftMs = Math.max(this.#deadline - performance.now(), 0);
    this.#timer = setTimeout(() => this.#reopen(), Math.min(delayMs, leftMs));
  }

  #timeOut(): void {
    const message =
      "the job exceeded its timeout while it waited for the server: send the aborted items again";
    this.#fail(new Rejected(message, "JOB_TIMEOUT"));
  }

  #fail(error: PacelineError): void {
    this.#window.abort(aborted(error));
    this.#end({ kind: "failed", error });
  }

  readonly #interrupt = (error: unknown): void => this.#end({ kind: "interrupted", error });

  /** Frees everything at once, as the caller may never ask for another result. */
  #end(ending: Ending): void {
    if (this.#ending) return;
    this.#ending = ending;
    this.#dropCall();
    for (const stop of this.#stopListening) stop();
    const closed = this.#input.close();
    // As in a `for await` loop, an error in closing the input does not replace an earlier error.
    this.#inputClosed = ending.kind === "finished" ? closed : closed.catch(() => {});
    this.#wakeReader();
  }

  #dropCall(): void {
    clearTimeout(this.#timer);
    this.#call?.cancel();
    this.#call = this.#acceptedCall = undefined;
  }
}
