// The public types of stored jobs.

import type { Format, ItemResult, JobOptions } from "../jobs/types.js";
import type { CallOptions } from "../options.js";

/** The options of `client.submit`. The order of results is each reader's choice. */
export interface SubmitOptions<Item = unknown> extends Omit<JobOptions<Item>, "ordered"> {
  /** The job's id, of 1 to 128 bytes. The default is a random one. */
  readonly id?: string | undefined;
  /** The job stops this long after it was created or last resumed. The default is no limit. */
  readonly timeoutMs?: number | undefined;
  /** The most unfinished items that the server works on at once. The default is 4,096. */
  readonly window?: number | undefined;
  /** The job stops once this many items have failed since it was created or last resumed. */
  readonly maxErrors?: number | undefined;
  /** The job stops once it has had work but no worker for this long. By default it waits for ever. */
  readonly workerWaitMs?: number | undefined;
  /** As in {@link StoredJobOptions}, for this call and those of the handle that it returns. */
  readonly reconnectForMs?: number | undefined;
  /** Cancels the submitting, but not the job, which keeps the items that are stored. */
  readonly signal?: AbortSignal | undefined;
}

/** The options of `client.job`. */
export interface StoredJobOptions {
  /** The format of the job's values, which the server does not record. The default is `"json"`. */
  readonly format?: Format | undefined;
  /**
   * How long each call keeps trying a server that is unavailable. The default is 60,000, or 0 if the
   * client has never reached a server.
   */
  readonly reconnectForMs?: number | undefined;
}

/** The options of `StoredJob.results`. */
export interface ResultsOptions extends CallOptions {
  /** Whether to wait for more results until the job is done or stopped. */
  readonly follow?: boolean | undefined;
  /** Whether to yield in input order, which goes no further than the first item without a result. */
  readonly ordered?: boolean | undefined;
  /** The `cursor` of an earlier read with the same `ordered`. The default is the start. */
  readonly cursor?: string | undefined;
}

/** The options of `StoredJob.resume`. */
export interface ResumeOptions extends CallOptions {
  /**
   * Whether to drop the failed results first, so that those items run again. If the call is resent
   * after its answer was lost, items that have failed again run once more.
   */
  readonly retryFailed?: boolean | undefined;
}

/** The result of a stored job's item. */
export type StoredResult<Value = unknown> = ItemResult<Value> & {
  /** The id that the item was submitted with, as by `itemId`. It is empty if it had none. */
  readonly id: string;
};

/** A read of a stored job's results. */
export interface JobResults<Value = unknown> extends AsyncGenerator<
  StoredResult<Value>,
  void,
  undefined
> {
  /** Continues after the last result that was yielded, in this process or another. */
  readonly cursor: string;
}

/**
 * The state of a stored job.
 *
 * - `running`: it has items to run, or more are to come.
 * - `stopped`: its unfinished items wait for `resume`.
 * - `done`: its input is complete, and every item has a result. Some may have failed.
 */
export type JobState = "running" | "stopped" | "done";

/**
 * What a job needs before it can start more attempts: a worker with its handler, a free slot, tokens,
 * or the end of a pause or of a retry's backoff.
 */
export type WaitReason = "worker" | "slot" | "tokens" | "pause" | "backoff";

/** A stored job at one moment. */
export interface JobStatus {
  /** The id that `client.job` takes. */
  readonly id: string;
  /** The name of the handler that runs its items. */
  readonly handler: string;
  /** Its label, or empty. */
  readonly name: string;
  /** Whether it is running, stopped or done. */
  readonly state: JobState;
  /** Why it is stopped, such as `"JOB_CANCELLED"` or `"TOO_MANY_ERRORS"`, if it is. */
  readonly stopReason: string | undefined;
  /** The number of items that are stored. */
  readonly received: number;
  /** Whether `received` is the total, because a submit has finished. */
  readonly inputComplete: boolean;
  /** The number of items with a value. */
  readonly succeeded: number;
  /** The number of items with an error. */
  readonly failed: number;
  /** The number of attempts that are running. */
  readonly running: number;
  /** The number of attempts beyond each item's first. */
  readonly retries: number;
  /** Why it is not starting more attempts, if something holds it back. */
  readonly waitingFor: WaitReason | undefined;
  /** While it waits for a worker, the handlers that have one, which helps to spot a mistyped name. */
  readonly otherHandlers: readonly string[];
  /** When it was first submitted. */
  readonly createdAt: Date;
  /** When the server will delete it, unless it has work to do. */
  readonly expiresAt: Date | undefined;
}
