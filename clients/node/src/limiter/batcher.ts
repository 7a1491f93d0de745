import { status as Code } from "@grpc/grpc-js";

import { PacelineError, Rejected } from "../errors.js";
import type { Connection } from "../rpc/connection.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import { errorOfCall, UnexpectedStatus } from "../rpc/status.js";
import { type EntrySize, splitIntoBatches } from "../rpc/batches.js";
import { Gatherer } from "../rpc/gatherer.js";
import type { PendingDecision } from "./pending-decision.js";
import { StallDetector } from "./stall-detector.js";

/** More requests than this would cost the process more time than a slow batch does. */
const MAX_REQUESTS_IN_A_STALL = 1000;
/** A server or proxy that does not serve batches may have been replaced after this long. */
const PAUSE_AFTER_UNSUPPORTED_MS = 600_000;

/**
 * Sends TryConsume calls, and gathers concurrent ones into BatchTryConsume calls.
 *
 * A batch is only an optimisation. When the server certainly did not decide a call in one, the call
 * is sent again alone, and so gets the outcome that it would have had without batching.
 */
export class Batcher {
  readonly #connection: Connection;
  readonly #gatherer = new Gatherer<PendingDecision>((calls) => this.#send(calls));
  readonly #stalls = new StallDetector();
  #unsupportedUntil = 0;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  add(call: PendingDecision): void {
    this.#gatherer.add(call);
  }

  #send(gathered: PendingDecision[]): Promise<void>[] {
    const calls = gathered.filter((call) => !call.isAborted);
    if (this.#mustSendAlone(calls.length)) return calls.map((call) => this.#sendAlone(call));
    return splitIntoBatches(calls, sizeOf).map((batch) =>
      batch.length === 1 && batch[0] ? this.#sendAlone(batch[0]) : this.#sendBatch(batch),
    );
  }

  #mustSendAlone(count: number): boolean {
    if (performance.now() < this.#unsupportedUntil) return true;
    const hasRoom = this.#gatherer.requestsInFlight + count <= MAX_REQUESTS_IN_A_STALL;
    return hasRoom && this.#stalls.prefersLoneCalls;
  }

  async #sendAlone(call: PendingDecision): Promise<void> {
    const { request, signal } = call;
    const sentAt = performance.now();
    try {
      call.succeed(await this.#connection.call(methods.tryConsume, () => request, { signal }));
      this.#stalls.noteAnswer(sentAt);
    } catch (error) {
      call.fail(error);
    }
  }

  async #sendBatch(calls: PendingDecision[]): Promise<void> {
    const batch = { requests: calls.map((call) => call.request) };
    const options = { signal: whenAllAbort(calls) };
    const stopWatching = this.#stalls.watchBatch();
    try {
      const response = await this.#connection.call(methods.batchTryConsume, () => batch, options);
      const answers = response.answers.length === calls.length ? response.answers : [];
      calls.forEach((call, index) => this.#answer(call, answers[index]));
    } catch (error) {
      if (isUnsupported(error)) {
        this.#unsupportedUntil = performance.now() + PAUSE_AFTER_UNSUPPORTED_MS;
      }
      const sendsAgain = isUnsupported(error) || isRejectedAsAWhole(error);
      for (const call of calls) {
        if (sendsAgain) void this.#sendAlone(call);
        else call.fail(error);
      }
    } finally {
      stopWatching();
    }
  }

  #answer(call: PendingDecision, { response, error }: proto.BatchAnswer = {}): void {
    if (response) call.succeed(response);
    else if (error?.reason === "SHUTTING_DOWN") void this.#sendAlone(call);
    else if (error) call.fail(errorOfCall(error));
    else call.fail(new PacelineError("a batch lacks an answer: check that the server is paceline"));
  }
}

function sizeOf({ request: { claims } }: PendingDecision): EntrySize {
  const characters = claims.reduce((sum, it) => sum + it.key.length + it.limitSpec.length, 0);
  return { keys: claims.length, characters };
}

/** Returns a signal that aborts once nobody waits for the batch, if that can happen. */
function whenAllAbort(calls: readonly PendingDecision[]): AbortSignal | undefined {
  if (!calls.every((call) => call.signal)) return undefined;
  const controller = new AbortController();
  let waiting = calls.length;
  const onAborted = () => {
    if (--waiting === 0) controller.abort();
  };
  for (const call of calls) call.onAborted = onAborted;
  return controller.signal;
}

function isUnsupported(error: unknown): boolean {
  const codes = [Code.UNIMPLEMENTED, Code.PERMISSION_DENIED];
  return error instanceof UnexpectedStatus && codes.includes(error.code);
}

function isRejectedAsAWhole(error: unknown): boolean {
  const reasons: unknown[] = ["INVALID_REQUEST", "SERVER_FULL"];
  return error instanceof Rejected && reasons.includes(error.reason);
}
