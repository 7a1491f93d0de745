// Converts gRPC statuses to the package's errors.

import { status as Code, type StatusObject } from "@grpc/grpc-js";

import { PacelineError, RateLimited, Rejected, Unavailable } from "../errors.js";
import { withHint } from "../fixes.js";
import { ErrorInfo, RetryInfo, Status } from "../generated/status.js";
import { toMs } from "./duration.js";
import type { CallError, MessageFns } from "./messages.js";

const ERROR_DOMAIN = "paceline";
/** grpc-js reports a broken connection with any of these codes, depending on where it broke. */
const BROKEN = [Code.UNAVAILABLE, Code.UNKNOWN, Code.INTERNAL, Code.CANCELLED];

/** A failure with no reason, as when a proxy responds. */
export class UnexpectedStatus extends PacelineError {
  readonly code: Code;

  constructor(code: Code, message: string) {
    super(`the call failed with the status ${Code[code]}: ${message}`);
    this.code = code;
  }
}

/** Returns the error for a failed call on the server at `authority`. */
export function errorOfStatus(status: StatusObject, authority: string): PacelineError {
  const { code, details: message } = status;
  const info = readDetail(status, "ErrorInfo", ErrorInfo);
  if (info?.domain !== ERROR_DOMAIN) {
    return BROKEN.includes(code)
      ? unreachable(authority, rootCause(message))
      : new UnexpectedStatus(code, message);
  }
  const retryAfterMs = toMs(readDetail(status, "RetryInfo", RetryInfo)?.retryDelay);
  return errorOfCall({ code, reason: info.reason, message }, retryAfterMs);
}

/** Returns the error for a failure that the server gave a reason for. */
export function errorOfCall(error: CallError, retryAfterMs = 0): PacelineError {
  const { code, reason } = error;
  const message = withHint(error.message, reason);
  if (reason === "RATE_LIMITED") return new RateLimited(message, retryAfterMs);
  const unavailable: number = Code.UNAVAILABLE;
  return code === unavailable ? new Unavailable(message, reason) : new Rejected(message, reason);
}

export function unreachable(authority: string, cause: string): Unavailable {
  return new Unavailable(
    `cannot reach the server at ${authority} (${cause}): ` +
      "check that it is running, and the address and TLS settings",
  );
}

/** Removes the words that grpc-js puts around the error of a connection attempt. */
function rootCause(message: string): string {
  return message
    .replace(/^No connection established\. Last error: (Error: )?/, "")
    .replace(/\.? Resolution note: $/, "")
    .trim();
}

function readDetail<T>(status: StatusObject, name: string, type: MessageFns<T>): T | undefined {
  const [trailer] = status.metadata.get("grpc-status-details-bin");
  if (!(trailer instanceof Buffer)) return undefined;
  try {
    const { details } = Status.decode(trailer);
    const detail = details.find(({ typeUrl }) => typeUrl.endsWith(`/google.rpc.${name}`));
    return detail && type.decode(detail.value);
  } catch {
    // The status still has its code and message, which say more than a decoding error would.
    return undefined;
  }
}
