// The public types of workers.

import type { Format, Unchecked } from "../jobs/types.js";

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
export type Handler<Item = Unchecked, Value = unknown> = (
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
