import {
  checkFunction,
  checkInteger,
  checkMs,
  checkOptions,
  checkSignal,
  checkString,
  INT32,
  INT53,
  wrongType,
} from "./arguments.js";
import { type Claims, encodeClaims, encodeLimit } from "./claims.js";
import { PacelineError } from "./errors.js";
import { mapJob, streamJob } from "./jobs/maps.js";
import type { Bytes, ItemResult, Items, JobOptions, Unchecked } from "./jobs/types.js";
import { Limiter } from "./limiter/limiter.js";
import type {
  AcquireOptions,
  AdjustOptions,
  CallOptions,
  ClientOptions,
  PauseOptions,
  TryConsumeOptions,
} from "./options.js";
import { type BucketState, type Decision, decodeBucket, type Permit } from "./results.js";
import { Connection } from "./rpc/connection.js";
import { toDuration, toMs } from "./rpc/duration.js";
import { methods } from "./rpc/methods.js";
import { readSettings } from "./rpc/settings.js";
import { listJobs } from "./stored/list.js";
import { openJob, type StoredJob } from "./stored/stored-job.js";
import { submitJob } from "./stored/submit.js";
import type { JobStatus, StoredJobOptions, SubmitOptions } from "./stored/types.js";

/** @internal */
export function checkClient(client: unknown): void {
  if (!(client instanceof Client)) throw wrongType("client", "a Client", client);
}

/**
 * Returns a client's connection. It is not a member of the class, where users could reach it.
 * @internal
 */
export let connectionOf: (client: Client) => Connection;

/**
 * A client of a paceline server. It connects on its first call, and reconnects when it must. One
 * client serves a whole process, and keeps it alive only while a call is in progress.
 */
export class Client implements AsyncDisposable {
  readonly #connection: Connection;
  readonly #limiter: Limiter;
  /** The permits of `run`, which would be collected if nothing could ever end their actions. */
  readonly #running = new Set<Permit>();
  #closing: Promise<void> | undefined;

  static {
    connectionOf = (client) => client.#connection;
  }

  constructor(options: ClientOptions = {}) {
    this.#connection = new Connection(readSettings(options));
    this.#limiter = new Limiter(this.#connection);
  }

  /**
   * Takes the tokens of all the claims if they are available now, or else takes none. A refusal is
   * an ordinary answer, so check `allowed`. Concurrent calls share requests to the server.
   */
  async tryConsume(claims: Claims, options: TryConsumeOptions = {}): Promise<Decision> {
    checkOptions(options, ["priority", "signal"]);
    const { priority = 0, signal } = options;
    return await this.#limiter.tryConsume(
      encodeClaims(claims),
      checkInteger(priority, "priority", INT32),
      checkSignal(signal),
    );
  }

  /**
   * Waits in line for the tokens of all the claims. The permit holds the slots of any `concurrent`
   * limit until it is released, so keep it or its `release` until then.
   *
   * @throws {@link RateLimited} after `maxWaitMs`, or at once if the tokens cannot come in time.
   */
  async acquire(claims: Claims, options: AcquireOptions = {}): Promise<Permit> {
    checkOptions(options, ["maxWaitMs", "priority", "signal"]);
    const { maxWaitMs = Infinity, priority = 0, signal } = options;
    return await this.#limiter.acquire(
      encodeClaims(claims),
      checkInteger(priority, "priority", INT32),
      checkMs(maxWaitMs, "maxWaitMs"),
      checkSignal(signal),
    );
  }

  /**
   * Acquires the claims, calls `action`, and releases any slots once that has returned or thrown.
   * `signal` cancels only the wait, so pass it on to whatever `action` does.
   */
  async run<T>(
    claims: Claims,
    action: (permit: Permit) => T | PromiseLike<T>,
    options?: AcquireOptions,
  ): Promise<T> {
    checkFunction(action, "action");
    const permit = await this.acquire(claims, options);
    this.#running.add(permit);
    try {
      return await action(permit);
    } finally {
      this.#running.delete(permit);
      await permit.release();
    }
  }

  /**
   * Corrects a balance once the real cost of a call is known. Positive `tokens` are refunded, and
   * negative ones are taken, even into debt.
   */
  async adjust(key: string, tokens = 0, options: AdjustOptions = {}): Promise<BucketState> {
    checkOptions(options, ["limit", "atMost", "resetsAfterMs", "signal"]);
    const { limit, atMost, resetsAfterMs } = options;
    const adjustment = {
      key: checkString(key, "key"),
      tokens: checkInteger(tokens, "tokens", INT53),
      ...encodeLimit(limit),
      atMost: atMost === undefined ? undefined : checkInteger(atMost, "atMost"),
      resetsAfter:
        resetsAfterMs === undefined
          ? undefined
          : toDuration(checkMs(resetsAfterMs, "resetsAfterMs")),
    };
    const [request, signal] = [{ adjustments: [adjustment] }, checkSignal(options.signal)];
    const { buckets } = await this.#connection.call(methods.adjust, () => request, { signal });
    if (buckets[0]) return decodeBucket(buckets[0]);
    throw new PacelineError("the answer lacks a bucket: check that the server is paceline");
  }

  /**
   * Pauses a bucket for every caller, for example after an upstream's `Retry-After`. Returns how
   * long it is paused, which is longer than `ms` if an earlier pause ends later.
   */
  async pause(key: string, ms: number, options: PauseOptions = {}): Promise<number> {
    checkOptions(options, ["limit", "signal"]);
    const request = {
      key: checkString(key, "key"),
      duration: toDuration(checkMs(ms, "ms")),
      ...encodeLimit(options.limit),
    };
    const signal = checkSignal(options.signal);
    const { pausedFor } = await this.#connection.call(methods.pause, () => request, { signal });
    return toMs(pausedFor);
  }

  /** With the format `"text"`, each value is a string. */
  stream<Value extends string = string, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> & { readonly format: "text" },
  ): AsyncGenerator<ItemResult<Value>, void, undefined>;
  /** With the format `"bytes"`, each value is a `Buffer`. */
  stream<Value extends Uint8Array = Bytes, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> & { readonly format: "bytes" },
  ): AsyncGenerator<ItemResult<Value>, void, undefined>;
  /**
   * Runs a handler on workers for each item, and yields each result as it finishes. `items` is read
   * no further ahead than the window, and leaving the loop cancels the job and closes `items`. If the
   * job ends early, the unfinished items are yielded as aborted, and its error is then thrown.
   * Nothing checks that a value is a `Value`.
   */
  stream<Value = unknown, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options?: JobOptions<Item>,
  ): AsyncGenerator<ItemResult<Value>, void, undefined>;
  stream<Item>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> = {},
  ): AsyncGenerator<ItemResult, void, undefined> {
    return streamJob(this.#connection, handler, items, options);
  }

  /** With the format `"text"`, each value is a string. */
  map<Value extends string = string, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> & { readonly format: "text" },
  ): Promise<ItemResult<Value>[]>;
  /** With the format `"bytes"`, each value is a `Buffer`. */
  map<Value extends Uint8Array = Bytes, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> & { readonly format: "bytes" },
  ): Promise<ItemResult<Value>[]>;
  /**
   * As {@link stream}, but returns every item's result, in input order. If the job ends early, the
   * unfinished items are aborted. It rejects instead if the rest of `items` has no known length, or
   * if no item had an outcome and the cause is not `timeoutMs`.
   */
  map<Value = unknown, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options?: JobOptions<Item>,
  ): Promise<ItemResult<Value>[]>;
  map<Item>(
    handler: string,
    items: Items<Item>,
    options: JobOptions<Item> = {},
  ): Promise<ItemResult[]> {
    return mapJob(this.#connection, handler, items, options);
  }

  /** With the format `"text"`, each value is a string. */
  submit<Value extends string = string, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: SubmitOptions<Item> & { readonly format: "text" },
  ): Promise<StoredJob<Value>>;
  /** With the format `"bytes"`, each value is a `Buffer`. */
  submit<Value extends Uint8Array = Bytes, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options: SubmitOptions<Item> & { readonly format: "bytes" },
  ): Promise<StoredJob<Value>>;
  /**
   * Stores a job on the server, where it runs without this process. It resolves once every item is
   * stored. If it rejects, the job keeps the items so far and waits for the rest: submit again with
   * the same `id`, options and items.
   *
   * @throws {@link Rejected} with the reason `JOB_EXISTS` if the id has other options or items.
   */
  submit<Value = unknown, Item = Unchecked>(
    handler: string,
    items: Items<Item>,
    options?: SubmitOptions<Item>,
  ): Promise<StoredJob<Value>>;
  submit<Item>(
    handler: string,
    items: Items<Item>,
    options: SubmitOptions<Item> = {},
  ): Promise<StoredJob> {
    return submitJob(this.#connection, handler, items, options);
  }

  /** With the format `"text"`, each value is a string. */
  job<Value extends string = string>(
    id: string,
    options: StoredJobOptions & { readonly format: "text" },
  ): StoredJob<Value>;
  /** With the format `"bytes"`, each value is a `Buffer`. */
  job<Value extends Uint8Array = Bytes>(
    id: string,
    options: StoredJobOptions & { readonly format: "bytes" },
  ): StoredJob<Value>;
  /** Returns the handle of a stored job. It makes no call, so the job need not exist. */
  job<Value = unknown>(id: string, options?: StoredJobOptions): StoredJob<Value>;
  job(id: string, options: StoredJobOptions = {}): StoredJob {
    return openJob(this.#connection, id, options);
  }

  /** Yields the status of each of this client's stored jobs, the newest first. An admin sees all. */
  jobs(options: CallOptions = {}): AsyncGenerator<JobStatus, void, undefined> {
    return listJobs(this.#connection, options);
  }

  /**
   * Fails the client's calls in progress, releases its slots, and disconnects. It waits at most a
   * second for the server, and never fails. `await using` calls it.
   */
  close(): Promise<void> {
    this.#connection.close();
    return (this.#closing ??= this.#limiter.close().then(() => this.#connection.disconnect()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
