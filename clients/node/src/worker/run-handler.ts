// Runs a handler for one task, and converts whatever it does to an outcome.

import { debuglog } from "node:util";

import { MAX_ERROR_MESSAGE_BYTES, MAX_NAME_BYTES } from "../jobs/bounds.js";
import { encodeWait } from "../jobs/durations.js";
import type { PayloadFormat } from "../jobs/payloads.js";
import { describeThrown } from "../jobs/thrown.js";
import type * as proto from "../rpc/messages.js";
import { Permanent, Throttled } from "./errors.js";
import type { Handler, Task } from "./types.js";

const debug = debuglog("paceline");

export interface Registered {
  readonly handler: Handler;
  readonly format: PayloadFormat;
}

export type Outcome = Pick<proto.TaskResult, "value" | "error">;

/** Calls `finish` once, and before it returns if the handler is synchronous. */
export function runHandler(
  { handler, format }: Registered,
  payload: proto.Payload | undefined,
  task: Task,
  finish: (outcome: Outcome) => void,
): void {
  let item: unknown;
  try {
    item = format.decode(payload);
  } catch (error) {
    finish(unfit("BadPayload", "cannot read the payload", error));
    return;
  }
  const succeed = (value: unknown) => finish(outcomeOfValue(value, format));
  const fail = (error: unknown) => finish(outcomeOfError(error, task));
  try {
    const value = handler(item, task);
    if (isThenable(value)) Promise.resolve(value).then(succeed, fail);
    else succeed(value);
  } catch (error) {
    fail(error);
  }
}

/** Returns a failure. The server truncates exactly, and this only keeps the message small. */
export function failed(type: string, message: string, more?: Partial<proto.TaskError>): Outcome {
  return {
    error: {
      type: type.slice(0, MAX_NAME_BYTES),
      message: message.slice(0, MAX_ERROR_MESSAGE_BYTES),
      permanent: false,
      pauseKeys: [],
      ...more,
    },
  };
}

function outcomeOfValue(value: unknown, format: PayloadFormat): Outcome {
  try {
    return { value: format.encode(value) };
  } catch (error) {
    return unfit("BadValue", "cannot write the value", error);
  }
}

function outcomeOfError(error: unknown, task: Task): Outcome {
  // The caller gets the type and the message, so only this log has the stack.
  debug("item %j failed on attempt %d: %O", task.id, task.attempt, error);
  const { type, message } = describeThrown(error);
  return error instanceof Throttled
    ? failed(type, message, { retryAfter: encodeWait(error.retryAfterMs, "retryAfterMs") })
    : failed(type, message, { permanent: error instanceof Permanent });
}

/** An item or a value that does not fit its format would fit no better on another attempt. */
function unfit(type: string, what: string, error: unknown): Outcome {
  return failed(type, `${what}: ${describeThrown(error).message}`, { permanent: true });
}

function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === "function";
}
