import { onAbort } from "../abort.js";
import { BatchingCall } from "../jobs/batching-call.js";
import { MAX_NAME_BYTES } from "../jobs/bounds.js";
import { payloadBytes } from "../jobs/payloads.js";
import type { Connection } from "../rpc/connection.js";
import { toMs } from "../rpc/duration.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import type { Registered } from "./run-handler.js";
import { RunningTasks } from "./running-tasks.js";

/** This lets a heartbeat be late by three quarters of the timeout. */
const HEARTBEATS_PER_TIMEOUT = 4;
/** However long the timeout is, heartbeats are frequent enough to keep a proxy's stream open. */
const MAX_HEARTBEAT_INTERVAL_MS = 10_000;
/** This is more than a result's id and framing take. */
const RESULT_OVERHEAD_BYTES = 32;
const HEARTBEAT: proto.WorkRequest = { results: [], drain: false };

/**
 * One registration of a worker. A server that is stopping needs nothing special: it sends no more
 * tasks, takes the results of the running ones, and then ends the call as unavailable.
 */
export class WorkCall {
  readonly #connection: Connection;
  readonly #registration: proto.Registration;
  readonly #call: BatchingCall<proto.TaskResult, proto.WorkRequest, proto.WorkResponse>;
  readonly #tasks: RunningTasks;
  #heartbeats: NodeJS.Timeout | undefined;
  #wasRegistered = false;
  #end: (error: unknown) => void = () => {};

  constructor(
    connection: Connection,
    registration: proto.Registration,
    handlers: ReadonlyMap<string, Registered>,
  ) {
    this.#connection = connection;
    this.#registration = registration;
    this.#tasks = new RunningTasks(handlers, (result) => this.#call.add(result, sizeOf(result)));
    this.#call = new BatchingCall(connection, methods.work, {
      requestOf: (results): proto.WorkRequest => ({ results, drain: false }),
      onResponse: (response) => this.#receive(response),
      onEnd: (error) => this.#end(error),
    });
  }

  get wasRegistered(): boolean {
    return this.#wasRegistered;
  }

  /** Serves tasks until the call ends, and returns why it did. It drains when `signal` aborts. */
  async serve(signal: AbortSignal | undefined): Promise<unknown> {
    const ended = new Promise((resolve) => (this.#end = resolve));
    const stopListening = [
      onAbort(this.#connection.closed, this.#end),
      signal && onAbort(signal, (reason) => this.#drain(reason)),
    ];
    this.#call.send({ ...HEARTBEAT, registration: this.#registration });
    const error = await ended;
    for (const stop of stopListening) stop?.();
    clearInterval(this.#heartbeats);
    this.#call.cancel();
    return error;
  }

  /**
   * Cancels the tasks of a call that has ended, as the server gives their items to other workers.
   * Resolves when each has ended or used up its grace.
   */
  cancelTasks(): Promise<void> {
    return this.#tasks.cancelAll("the worker's call to the server ended");
  }

  #drain(reason: unknown): void {
    if (this.#wasRegistered) this.#call.send({ results: [], drain: true });
    else this.#end(reason);
  }

  #receive({ workerId, tasks, cancelTaskIds }: proto.WorkResponse): void {
    if (workerId !== "" && !this.#wasRegistered) {
      this.#wasRegistered = true;
      this.#startHeartbeats();
    }
    this.#tasks.start(tasks);
    for (const id of cancelTaskIds) this.#tasks.cancel(id, "the task timed out, or its job ended");
  }

  #startHeartbeats(): void {
    const { heartbeatTimeout } = this.#registration;
    if (!heartbeatTimeout) return;
    const ms = Math.min(toMs(heartbeatTimeout) / HEARTBEATS_PER_TIMEOUT, MAX_HEARTBEAT_INTERVAL_MS);
    this.#heartbeats = setInterval(() => this.#call.send(HEARTBEAT), ms);
  }
}

/** Returns a result's approximate size. */
function sizeOf({ value, error, adjustments }: proto.TaskResult): number {
  const outcome = error ? error.type.length + error.message.length : payloadBytes(value);
  return RESULT_OVERHEAD_BYTES + outcome + adjustments.length * MAX_NAME_BYTES;
}
