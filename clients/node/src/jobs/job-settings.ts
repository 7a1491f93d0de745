// Checks a job's options, and converts them to what the job needs.

import {
  checkFunction,
  checkInteger,
  checkMs,
  checkOptions,
  checkSignal,
  checkString,
  INT32,
  optionalBoolean,
  type Range,
  UINT32,
  wrongType,
} from "../arguments.js";
import { encodeClaims, encodeLimit } from "../claims.js";
import type * as proto from "../rpc/messages.js";
import { DEFAULT_WINDOW, MAX_WINDOW } from "./bounds.js";
import { encodeTimeout, encodeWait } from "./durations.js";
import { ItemEncoder } from "./item-encoder.js";
import { PayloadFormat } from "./payloads.js";
import type { JobOptions, RetryOptions } from "./types.js";

/** This is longer than a server takes to drain, with its default settings, and restart. */
const DEFAULT_RECONNECT_FOR_MS = 60_000;
const COUNT: Range = [1, UINT32[1]];

const RETRY_OPTIONS = ["attempts", "backoffMs", "maxDelayMs", "jitter", "on"] as const;
export const JOB_OPTIONS = [
  "format",
  "itemId",
  "rateLimit",
  "claims",
  "concurrency",
  "retry",
  "taskTimeoutMs",
  "timeoutMs",
  "ordered",
  "window",
  "maxErrors",
  "priority",
  "workerWaitMs",
  "maxWorkerLosses",
  "maxThrottles",
  "name",
  "reconnectForMs",
  "signal",
] as const;

export interface ReconnectSettings {
  readonly reconnectForMs: number;
  /** Whether to keep trying a server that the client has never reached. */
  readonly waitsForFirstConnection: boolean;
}

export interface JobSettings<Item> extends ReconnectSettings {
  readonly spec: proto.JobSpec;
  readonly format: PayloadFormat;
  readonly encoder: ItemEncoder<Item>;
  readonly signal: AbortSignal | undefined;
}

export function readJobSettings<Item>(
  handler: string,
  options: JobOptions<Item>,
): JobSettings<Item> {
  if (typeof handler !== "string") throw wrongType("handler", "a handler's name", handler);
  checkOptions(options, JOB_OPTIONS);
  const { claims = [], itemId } = options;
  if (itemId !== undefined) checkFunction(itemId, "itemId");
  const format = new PayloadFormat(options.format);
  const { limit, limitSpec } = encodeLimit(options.rateLimit, "rateLimit");
  const integer = (name: keyof JobOptions<Item>, range: Range) =>
    options[name] === undefined ? undefined : checkInteger(options[name], name, range);
  return {
    spec: {
      handler,
      concurrency: integer("concurrency", COUNT) ?? 0,
      rateLimit: limit,
      rateLimitSpec: limitSpec,
      claims: typeof claims === "function" ? [] : encodeClaims(claims),
      retry: options.retry === undefined ? undefined : encodeRetry(options.retry),
      taskTimeout: encodeTimeout(options.taskTimeoutMs, "taskTimeoutMs"),
      timeout: encodeTimeout(options.timeoutMs, "timeoutMs"),
      ordered: optionalBoolean(options.ordered, "ordered") ?? false,
      window: integer("window", [1, MAX_WINDOW]) ?? DEFAULT_WINDOW,
      maxErrors: integer("maxErrors", UINT32) ?? 0,
      priority: integer("priority", INT32) ?? 0,
      workerWait: encodeWait(options.workerWaitMs, "workerWaitMs"),
      maxWorkerLosses: integer("maxWorkerLosses", UINT32),
      maxThrottles: integer("maxThrottles", UINT32),
      name: checkString(options.name ?? "", "name"),
      pairingToken: new Uint8Array(),
    },
    format,
    encoder: new ItemEncoder(format, itemId, typeof claims === "function" ? claims : undefined),
    ...readReconnectSettings(options.reconnectForMs),
    signal: checkSignal(options.signal),
  };
}

export function readReconnectSettings(ms: number | undefined): ReconnectSettings {
  return {
    reconnectForMs: ms === undefined ? DEFAULT_RECONNECT_FOR_MS : checkMs(ms, "reconnectForMs"),
    waitsForFirstConnection: ms !== undefined,
  };
}

function encodeRetry(retry: RetryOptions): proto.RetryPolicy | undefined {
  checkOptions(retry, RETRY_OPTIONS, "retry");
  const { attempts, on } = retry;
  if (on !== undefined && !Array.isArray(on)) {
    throw wrongType("retry.on", "an array of errors' names", on);
  }
  const policy = {
    attempts: attempts === undefined ? 0 : checkInteger(attempts, "retry.attempts", COUNT),
    backoff: encodeWait(retry.backoffMs, "retry.backoffMs"),
    maxDelay: encodeWait(retry.maxDelayMs, "retry.maxDelayMs"),
    jitter: optionalBoolean(retry.jitter, "retry.jitter"),
    on: Array.from(on ?? [], (name) => checkString(name, "an error's name in retry.on")),
  };
  // To the server, an empty list means every error.
  return on?.length === 0 ? undefined : policy;
}
