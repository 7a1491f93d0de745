import { TIME_SLICE_MS } from "../jobs/bounds.js";
import type * as proto from "../rpc/messages.js";
import { HandlerTask } from "./handler-task.js";
import { failed, type Outcome, type Registered, runHandler } from "./run-handler.js";

/**
 * A handler cannot be stopped, so a cancelled one keeps its slot until it ends, for as long as the
 * server allows. After that it is left to run, and its outcome is ignored.
 */
const CANCEL_GRACE_MS = 5000;
const CANCELLED = failed("Cancelled", "the task was cancelled");
const UNKNOWN_HANDLER = failed("UnknownHandler", "the worker has no such handler");

interface Entry {
  readonly message: proto.Task;
  readonly task: HandlerTask;
  graceTimer: NodeJS.Timeout | undefined;
}

/** The tasks of one Work call, each of which gets one result. The worker's slots bound them. */
export class RunningTasks {
  readonly #handlers: ReadonlyMap<string, Registered>;
  readonly #report: (result: proto.TaskResult) => void;
  readonly #entries = new Map<number, Entry>();
  /** The tasks whose handlers have not been called yet, oldest first. */
  readonly #waiting: Entry[] = [];
  #onEmpty: (() => void) | undefined;

  constructor(
    handlers: ReadonlyMap<string, Registered>,
    report: (result: proto.TaskResult) => void,
  ) {
    this.#handlers = handlers;
    this.#report = report;
  }

  start(tasks: readonly proto.Task[]): void {
    const isScheduled = this.#waiting.length > 0;
    for (const message of tasks) {
      const entry = { message, task: new HandlerTask(message), graceTimer: undefined };
      this.#entries.set(message.taskId, entry);
      this.#waiting.push(entry);
    }
    if (!isScheduled) this.#runWaiting();
  }

  cancel(taskId: number, why: string): void {
    const entry = this.#entries.get(taskId);
    if (!entry || entry.task.isCancelled) return;
    entry.graceTimer = setTimeout(() => this.#finish(entry, CANCELLED), CANCEL_GRACE_MS);
    entry.task.cancel(why);
  }

  /** Cancels every task, and waits until each has ended or used up its grace. */
  async cancelAll(why: string): Promise<void> {
    for (const taskId of this.#entries.keys()) this.cancel(taskId, why);
    if (this.#entries.size > 0) await new Promise<void>((resolve) => (this.#onEmpty = resolve));
  }

  #runWaiting(): void {
    const sliceEnd = performance.now() + TIME_SLICE_MS;
    let started = 0;
    for (const entry of this.#waiting) {
      this.#run(entry);
      started++;
      if (performance.now() >= sliceEnd) break;
    }
    this.#waiting.splice(0, started);
    if (this.#waiting.length > 0) setImmediate(() => this.#runWaiting());
  }

  #run(entry: Entry): void {
    const { message, task } = entry;
    const handler = this.#handlers.get(message.handler);
    if (task.isCancelled) this.#finish(entry, CANCELLED);
    else if (!handler) this.#finish(entry, UNKNOWN_HANDLER);
    else runHandler(handler, message.payload, task, (outcome) => this.#finish(entry, outcome));
  }

  #finish({ message: { taskId }, task, graceTimer }: Entry, { value, error }: Outcome): void {
    if (!this.#entries.delete(taskId)) return;
    clearTimeout(graceTimer);
    this.#report({ taskId, value, error, adjustments: task.encodeAdjustments() });
    if (this.#entries.size === 0) this.#onEmpty?.();
  }
}
