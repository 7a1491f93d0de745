// Makes the results that a job yields.

import type { PacelineError } from "../errors.js";
import { withHint } from "../fixes.js";
import { toMs } from "../rpc/duration.js";
import * as proto from "../rpc/messages.js";
import { type FailureKind, TaskFailed } from "./errors.js";
import type { EncodedItem } from "./item-encoder.js";
import type { PayloadFormat } from "./payloads.js";
import { describeThrown } from "./thrown.js";
import type { ItemResult } from "./types.js";

const KINDS: Partial<Record<proto.ErrorKind, FailureKind>> = {
  [proto.ErrorKind.ERROR_KIND_TIMED_OUT]: "timed_out",
  [proto.ErrorKind.ERROR_KIND_WORKER_LOST]: "worker_lost",
  [proto.ErrorKind.ERROR_KIND_THROTTLED]: "throttled",
  [proto.ErrorKind.ERROR_KIND_INVALID]: "invalid",
  [proto.ErrorKind.ERROR_KIND_ABORTED]: "aborted",
};

export function isAborted({ error }: proto.ItemResult): boolean {
  return error?.kind === proto.ErrorKind.ERROR_KIND_ABORTED;
}

/** Returns whether the item was aborted only because the server is stopping or lost its store. */
export function shouldResend(result: proto.ItemResult): boolean {
  const reason = result.error?.reason;
  return isAborted(result) && (reason === "SHUTTING_DOWN" || reason === "STORE_UNAVAILABLE");
}

/** Converts the server's result for an item. */
export function decodeResult(
  { index, problem }: Pick<EncodedItem, "index" | "problem">,
  result: proto.ItemResult,
  format: PayloadFormat,
): ItemResult {
  const { attempts } = result;
  const durationMs = toMs(result.duration);
  if (problem !== undefined) return failure(index, invalid(problem));
  if (result.error) {
    const { kind, type, message, reason } = result.error;
    const hinted = withHint(message, reason || KINDS[kind]);
    const error = new TaskFailed(hinted, KINDS[kind], type, reason || undefined);
    return failure(index, error, attempts, durationMs);
  }
  try {
    const value = format.decode(result.value);
    return { index, ok: true, value, error: undefined, attempts, durationMs };
  } catch (error) {
    const message = `cannot read the value: ${describeThrown(error).message}`;
    return failure(index, invalid(message), attempts, durationMs);
  }
}

export function failure(
  index: number,
  error: TaskFailed,
  attempts = 0,
  durationMs = 0,
): ItemResult {
  return { index, ok: false, value: undefined, error, attempts, durationMs };
}

/** Returns the error for the items that had no result when their job ended with `cause`. */
export function aborted(cause: PacelineError): TaskFailed {
  return new TaskFailed(cause.message, "aborted", "", cause.reason);
}

function invalid(message: string): TaskFailed {
  return new TaskFailed(message, "invalid", "", "INVALID_REQUEST");
}
