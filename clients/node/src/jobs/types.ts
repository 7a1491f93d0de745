// The public types of jobs.

import type { Claims, Limit } from "../claims.js";
import type { CallOptions } from "../options.js";
import type { TaskFailed } from "./errors.js";

/**
 * How items and values are sent. `"text"` takes strings and `"bytes"` takes `Uint8Array`s, and both
 * send them as they are, as `paceline map` and `paceline worker` do.
 */
export type Format = "json" | "text" | "bytes";

/** An item whose type was not named. Like the result of `JSON.parse`, it can be used as it is. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- `unknown` would refuse `([a, b]) => a + b`.
export type Unchecked = any;

/** A `Buffer`. A project without Node's types sees it as the `Uint8Array` that it extends. */
export type Bytes = typeof globalThis extends { Buffer: { alloc(size: number): infer NodeBuffer } }
  ? NodeBuffer
  : Uint8Array;

/** The input of a job. */
export type Items<Item> = Iterable<Item> | AsyncIterable<Item>;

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
export interface JobOptions<Item = Unchecked> extends CallOptions {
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
   * How long to keep trying a server that is unavailable. The default is 60,000, or 0 if the client
   * has never reached a server. Items without a result are sent again, so they may run twice.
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
