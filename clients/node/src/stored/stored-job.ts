import { sleep } from "../abort.js";
import { checkOptions, checkSignal, checkString, optionalBoolean } from "../arguments.js";
import { Rejected } from "../errors.js";
import { readReconnectSettings } from "../jobs/job-settings.js";
import { PayloadFormat } from "../jobs/payloads.js";
import type { CallOptions } from "../options.js";
import type { Connection } from "../rpc/connection.js";
import { methods } from "../rpc/methods.js";
import { warn } from "../warnings.js";
import { Calls } from "./calls.js";
import { readResults } from "./results.js";
import { decodeStatus } from "./status.js";
import type {
  JobResults,
  JobStatus,
  ResultsOptions,
  ResumeOptions,
  StoredJobOptions,
} from "./types.js";

/** The delays between polls double, so a short job is seen to end soon and a long one costs little. */
const FIRST_POLL_MS = 100;
const MAX_POLL_MS = 1000;

/**
 * The handle of a job that the server stores. It holds nothing open, and dropping it leaves the job
 * running. If the job does not exist, a call fails with `Rejected` and the reason `NO_SUCH_JOB`.
 */
export class StoredJob<Value = unknown> {
  /** The id that `client.job` takes. */
  readonly id: string;
  readonly #calls: Calls;
  readonly #format: PayloadFormat;
  #hasWarnedOfNoWorker = false;

  /** @internal */
  constructor(calls: Calls, id: string, format: PayloadFormat, submitted?: JobStatus) {
    this.id = id;
    this.#calls = calls;
    this.#format = format;
    if (submitted) this.#warnIfNoWorker(submitted);
  }

  /** Returns the job's state and progress. */
  async status(options: CallOptions = {}): Promise<JobStatus> {
    const signal = signalOf(options);
    const { job } = await this.#calls.unary(methods.getJob, () => ({ id: this.id }), signal);
    return decodeStatus(job);
  }

  /**
   * Yields the results so far, in flat memory, and with `follow` the later ones too. Reading removes
   * nothing. Leaving the loop ends the call, but not the job. Nothing checks that a value is a `Value`.
   */
  results(options: ResultsOptions = {}): JobResults<Value> {
    return readResults(this.#calls, this.id, this.#format, options) as JobResults<Value>;
  }

  /** Waits until the job is done or stopped, and returns the status that says which. */
  async wait(options: CallOptions = {}): Promise<JobStatus> {
    const signal = signalOf(options);
    for (let delayMs = FIRST_POLL_MS; ; delayMs = Math.min(2 * delayMs, MAX_POLL_MS)) {
      const status = await this.status({ signal });
      if (status.state !== "running") return status;
      this.#warnIfNoWorker(status);
      await sleep(delayMs, signal, this.#calls.closed);
    }
  }

  /** Cancels the running tasks, and keeps the items without a result for {@link resume}. */
  async stop(options: CallOptions = {}): Promise<JobStatus> {
    const signal = signalOf(options);
    const { job } = await this.#calls.unary(methods.stopJob, () => ({ id: this.id }), signal);
    return decodeStatus(job);
  }

  /** Runs the items that have no result, and with `retryFailed` those that failed. */
  async resume(options: ResumeOptions = {}): Promise<JobStatus> {
    checkOptions(options, ["retryFailed", "signal"]);
    const retryFailed = optionalBoolean(options.retryFailed, "retryFailed") ?? false;
    const [request, signal] = [{ id: this.id, retryFailed }, checkSignal(options.signal)];
    const { job } = await this.#calls.unary(methods.resumeJob, () => request, signal);
    return decodeStatus(job);
  }

  /** Stops the job, and removes it with its items and results. */
  async delete(options: CallOptions = {}): Promise<void> {
    let attempts = 0;
    const request = () => {
      attempts++;
      return { id: this.id };
    };
    try {
      await this.#calls.unary(methods.deleteJob, request, signalOf(options));
    } catch (error) {
      // An earlier attempt may have deleted the job, and lost its answer.
      const isGone = error instanceof Rejected && error.reason === "NO_SUCH_JOB";
      if (!isGone || attempts === 1) throw error;
    }
  }

  /** By default a stored job waits for ever, so a mistyped handler would otherwise go unnoticed. */
  #warnIfNoWorker({ waitingFor, handler, otherHandlers }: JobStatus): void {
    if (waitingFor !== "worker" || this.#hasWarnedOfNoWorker) return;
    this.#hasWarnedOfNoWorker = true;
    const others = otherHandlers.map((name) => JSON.stringify(name)).join(", ");
    warn(
      `the job ${JSON.stringify(this.id)} waits, as no worker has the handler ` +
        `${JSON.stringify(handler)}: start one` +
        (others && `, or check the name (handlers with workers: ${others})`),
    );
  }
}

/** @internal */
export function openJob(connection: Connection, id: string, options: StoredJobOptions): StoredJob {
  checkOptions(options, ["format", "reconnectForMs"]);
  const calls = new Calls(connection, readReconnectSettings(options.reconnectForMs));
  return new StoredJob(calls, checkJobId(id), new PayloadFormat(options.format));
}

/** @internal */
export function checkJobId(id: string): string {
  // The server would pick an id, and so make another job for each resend.
  if (checkString(id, "id") === "")
    throw new RangeError("id is empty: pass 1 to 128 bytes of text");
  return id;
}

function signalOf(options: CallOptions): AbortSignal | undefined {
  checkOptions(options, ["signal"]);
  return checkSignal(options.signal);
}
