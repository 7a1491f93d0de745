// The public types of jobs and workers.

import type { Claims, Limit } from "../claims.js";
import type { CallOptions } from "../options.js";
import type { TaskFailed } from "./errors.js";

/**
 * How items and values are sent. `"text"` takes strings and `"bytes"` takes `Uint8Array`s, and both
 * send them as they are, as `paceline map` and `paceline worker` do.
 */
export type Format = "json" | "text" | "bytes";

/** The policy for retrying a failed item. */
export interface RetryOptions {
  /** The number of attempts, with the first. Lost and throttled ones don't count. The default is 3. */
  readonly attempts?: number | undefined;
  /** The first delay, which doubles with each retry. The default is 1,000. */
  readonly backoffMs?: number | undefined;
  /** The longest delay. The default is 60,000. */
  readonly maxDelayMs?: number | undefined;
  /** Whether each delay is multiplied by a random factor from 0.5 to 1.5. It is by default. */
  readonly jitter?: boolean | undefined;
  /** The names of the errors to retry, with `"timeout"` for a task timeout. The default is all. */
  readonly on?: readonly string[] | undefined;
}

/** The options of `client.stream` and `client.map`. */
export interface JobOptions<Item = unknown> extends CallOptions {
  /** The format of items and values. The default is `"json"`. */
  readonly format?: Format | undefined;
  /** Returns an item's id, which its handler sees as `task.id`. The default is its index. */
  readonly itemId?: ((item: Item) => string | number) | undefined;
  /** A limit for this job alone. Every attempt takes one token from it. */
  readonly rateLimit?: Limit | undefined;
  /** Claims on shared buckets that every attempt takes, or a function that returns an item's. */
  readonly claims?: Claims | ((item: Item) => Claims | undefined) | undefined;
  /** The most attempts that run at once. By default only the workers' slots limit them. */
  readonly concurrency?: number | undefined;
  /** Without this, each item gets one attempt. */
  readonly retry?: RetryOptions | undefined;
  /** The time limit for one attempt. The default is no limit. */
  readonly taskTimeoutMs?: number | undefined;
  /** The time limit for the whole job, including reconnections. The default is no limit. */
  readonly timeoutMs?: number | undefined;
  /** Whether `stream` yields results in input order, instead of as they finish. */
  readonly ordered?: boolean | undefined;
  /** The most items that are read ahead of the results that you have taken. The default is 4,096. */
  readonly window?: number | undefined;
  /** The job ends once this many items have failed. The default, 0, means no limit. */
  readonly maxErrors?: number | undefined;
  /** Higher priorities are served first, for tokens and for worker slots. The default is 0. */
  readonly priority?: number | undefined;
  /** How long the job waits when it has work but no worker. The default is 30,000. */
  readonly workerWaitMs?: number | undefined;
  /** How many times an item is run again after losing its worker. The default is 3. */
  readonly maxWorkerLosses?: number | undefined;
  /** How many times an item is run again after a throttle. The default is 10. */
  readonly maxThrottles?: number | undefined;
  /** A label for logs and the status page. */
  readonly name?: string | undefined;
  /**
   * How long to keep trying a server that is unavailable. The default is 60,000. Items without a
   * result are sent again, so they may run twice. With 0, no item is sent again.
   */
  readonly reconnectForMs?: number | undefined;
}

/** The one result of an item. It has a `value` if `ok` is true, and otherwise an `error`. */
export type ItemResult<Value = unknown> = {
  /** The item's position in the input, from 0. */
  readonly index: number;
  /**
   * How many times the item was sent to a worker since the job last reconnected. An item that was
   * aborted because the server was lost has 0, but may have run.
   */
  readonly attempts: number;
  /** The time from the start of the first of those attempts to the outcome. */
  readonly durationMs: number;
} & (
  | { readonly ok: true; readonly value: Value; readonly error: undefined }
  | { readonly ok: false; readonly value: undefined; readonly error: TaskFailed }
);

/** The options of a `Worker`. */
export interface WorkerOptions {
  /** How many tasks run at once, across all handlers. The default is 1. */
  readonly slots?: number | undefined;
  /** A label for logs and the status page. */
  readonly name?: string | undefined;
  /**
   * The server reassigns the worker's tasks once it has been silent for this long. Heartbeats stop
   * while the event loop is blocked. By default only HTTP/2 pings detect a frozen worker.
   */
  readonly heartbeatTimeoutMs?: number | undefined;
  /** How long to keep trying a server that is unavailable. The default is for ever. */
  readonly reconnectForMs?: number | undefined;
}

/** The options of `worker.handle`. */
export interface HandlerOptions {
  /** The format of items and values. The default is `"json"`. */
  readonly format?: Format | undefined;
}

/** Returns an item's value, or a promise of it. */
export type Handler<Item = unknown, Value = unknown> = (
  item: Item,
  task: Task,
) => Value | PromiseLike<Value>;

/** One attempt at an item. */
export interface Task {
  /**
   * The id that the caller gave the item, or an empty string. An item may run twice, and this stays
   * the same, so use it to make a handler idempotent.
   */
  readonly id: string;
  /** The number of this attempt, from 1. */
  readonly attempt: number;
  /** Aborts when the attempt times out, its job ends, or the worker loses the server. */
  readonly signal: AbortSignal;
  /**
   * Corrects a bucket that this attempt claimed, whether or not the attempt succeeds. Pass the
   * estimate minus the real cost: positive `tokens` are refunded, and negative ones are taken.
   */
  readonly adjust: (key: string, tokens: number) => void;
}
