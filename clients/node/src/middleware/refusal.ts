/** The responses to requests that the middleware refuses. None of them includes a key. */

import type { ServerResponse } from "node:http";

import { status as Code } from "@grpc/grpc-js";

import { RetryInfo, Status } from "../generated/status.js";
import { toDuration } from "../rpc/duration.js";

/** An HTTP status, and the gRPC status that replaces it for a gRPC request. */
export interface Refusal {
  readonly status: number;
  readonly code: Code;
  readonly message: string;
  readonly retryAfterMs?: number;
}

export const OVER_LIMIT: Refusal = {
  status: 429,
  code: Code.RESOURCE_EXHAUSTED,
  message: "too many requests: try again later",
};

export const NO_DECISION: Refusal = {
  status: 503,
  code: Code.UNAVAILABLE,
  message: "the rate limiter is unavailable: try again",
};

/** The refusals for errors that a caller can provoke on purpose, which therefore never fail open. */
export const REFUSALS_BY_REASON: ReadonlyMap<string | undefined, Refusal> = new Map([
  [
    "EXCEEDS_CAPACITY",
    { ...OVER_LIMIT, message: "the request costs more than its limit ever allows: ask for less" },
  ],
  [
    "KEY_DENIED",
    { status: 403, code: Code.PERMISSION_DENIED, message: "the rate limiter denies this request" },
  ],
  [
    "INVALID_REQUEST",
    {
      status: 400,
      code: Code.INVALID_ARGUMENT,
      message: "the request has no valid rate limit key",
    },
  ],
]);

/** Ends a response with an empty body. */
export function refuse(response: ServerResponse, refusal: Refusal): void {
  if (response.req.headers["content-type"]?.startsWith("application/grpc")) {
    setGrpcStatus(response, refusal);
  } else {
    response.statusCode = refusal.status;
  }
  response.setHeader("Content-Length", "0").end();
}

function setGrpcStatus(response: ServerResponse, { code, message, retryAfterMs }: Refusal): void {
  response.setHeader("Content-Type", "application/grpc");
  response.setHeader("grpc-status", String(code));
  response.setHeader("grpc-message", encodeURI(message));
  if (retryAfterMs === undefined) return;
  const value = RetryInfo.encode({ retryDelay: toDuration(retryAfterMs) }).finish();
  const details = [{ typeUrl: "type.googleapis.com/google.rpc.RetryInfo", value }];
  const status = Buffer.from(Status.encode({ code, message, details }).finish());
  response.setHeader("grpc-status-details-bin", status.toString("base64").replace(/=+$/, ""));
}
