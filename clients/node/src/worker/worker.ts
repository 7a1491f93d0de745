import { sleep } from "../abort.js";
import {
  checkFunction,
  checkInteger,
  checkMs,
  checkOptions,
  checkSignal,
  checkString,
} from "../arguments.js";
import { checkClient, type Client, connectionOf } from "../client.js";
import { type PacelineError, Rejected, Unavailable } from "../errors.js";
import { MAX_SLOTS } from "../jobs/bounds.js";
import { encodeTimeout } from "../jobs/durations.js";
import { PayloadFormat } from "../jobs/payloads.js";
import type { Bytes, Unchecked } from "../jobs/types.js";
import type { CallOptions } from "../options.js";
import { ReconnectBackoff } from "../rpc/backoff.js";
import type { Connection } from "../rpc/connection.js";
import type * as proto from "../rpc/messages.js";
import { delayBeforeReconnect } from "../rpc/reconnects.js";
import type { Registered } from "./run-handler.js";
import type { Handler, HandlerOptions, WorkerOptions } from "./types.js";
import { WorkCall } from "./work-call.js";

/**
 * Runs named handlers for the jobs of any client.
 *
 * ```js
 * await new Worker(client, { slots: 8 }).handle("add", ([a, b]) => a + b).run({ signal });
 * ```
 */
export class Worker {
  readonly #connection: Connection;
  readonly #registration: Omit<proto.Registration, "handlers">;
  readonly #reconnectForMs: number;
  readonly #handlers = new Map<string, Registered>();
  /** One for each lost call whose handlers are still running, which is for at most their grace. */
  readonly #cancellations = new Set<Promise<void>>();
  #isRunning = false;

  constructor(client: Client, options: WorkerOptions = {}) {
    checkClient(client);
    this.#connection = connectionOf(client);
    checkOptions(options, ["slots", "name", "heartbeatTimeoutMs", "reconnectForMs"]);
    const { slots = 1, name = "", heartbeatTimeoutMs, reconnectForMs = Infinity } = options;
    this.#registration = {
      slots: checkInteger(slots, "slots", [1, MAX_SLOTS]),
      name: checkString(name, "name"),
      heartbeatTimeout: encodeTimeout(heartbeatTimeoutMs, "heartbeatTimeoutMs"),
      pairingToken: new Uint8Array(),
    };
    this.#reconnectForMs = checkMs(reconnectForMs, "reconnectForMs");
  }

  /** Registers a handler whose items and values are strings, which are sent as they are. */
  handle(name: string, handler: Handler<string>, options: { readonly format: "text" }): this;
  /** Registers a handler whose items and values are bytes. Each item is a `Buffer`. */
  handle(name: string, handler: Handler<Bytes>, options: { readonly format: "bytes" }): this;
  /**
   * Registers a sync or async handler, in place of any earlier one of that name. An error that it
   * throws fails the attempt, and the error's name is what a job's `retry.on` matches. Nothing
   * checks that an item is an `Item`.
   */
  handle<Item = Unchecked>(name: string, handler: Handler<Item>, options?: HandlerOptions): this;
  handle(name: string, handler: Handler<never>, options: HandlerOptions = {}): this {
    if (checkString(name, "name") === "") throw new RangeError("a handler's name cannot be empty");
    checkFunction(handler, "handler");
    checkOptions(options, ["format"]);
    if (this.#isRunning) throw new Error("the worker is running: call handle() before run()");
    const format = new PayloadFormat(options.format);
    this.#handlers.set(name, { handler: handler as Handler, format });
    return this;
  }

  /**
   * Serves tasks, and reconnects whenever the server is lost. When `signal` aborts, the worker takes
   * no more tasks, finishes the running ones and resolves. It rejects on an error that reconnecting
   * cannot fix, such as a bad token or a closed client.
   */
  async run(options: CallOptions = {}): Promise<void> {
    checkOptions(options, ["signal"]);
    const signal = checkSignal(options.signal);
    if (this.#handlers.size === 0) throw new Error("the worker has no handlers: call handle()");
    if (this.#isRunning) throw new Error("the worker is running already: create another");
    this.#isRunning = true;
    try {
      await this.#serve(signal);
    } catch (error) {
      // A worker that was told to stop has done so, however its last call ended.
      if (!signal?.aborted) throw error;
    } finally {
      await Promise.all(this.#cancellations);
      this.#isRunning = false;
    }
  }

  /** Serves one call after another, and throws the error that stops it. */
  async #serve(signal: AbortSignal | undefined): Promise<never> {
    const registration = { ...this.#registration, handlers: [...this.#handlers.keys()] };
    const backoff = new ReconnectBackoff(this.#reconnectForMs);
    for (;;) {
      signal?.throwIfAborted();
      const call = new WorkCall(this.#connection, registration, this.#handlers);
      const error = await call.serve(signal);
      this.#cancelTasksOf(call);
      if (signal?.aborted || !isRetryable(error)) throw error;
      if (call.wasRegistered) backoff.reset();
      const delayMs = delayBeforeReconnect(backoff, error, "worker");
      if (delayMs === undefined) throw error;
      await sleep(delayMs, signal, this.#connection.closed);
    }
  }

  /** Only the end of `run` waits for the handlers, so that a stuck one delays no reconnection. */
  #cancelTasksOf(call: WorkCall): void {
    const ended = call.cancelTasks();
    this.#cancellations.add(ended);
    void ended.then(() => this.#cancellations.delete(ended));
  }
}

function isRetryable(error: unknown): error is PacelineError {
  return (
    error instanceof Unavailable || (error instanceof Rejected && error.reason === "SERVER_FULL")
  );
}
