// Reports failures that no caller is waiting to hear of.

import { PacelineError } from "./errors.js";

/** The server's own messages name these fixes, but they may quote a key, which may be a secret. */
const FIXES = new Map([
  ["NO_LIMIT", "claim { key, limit }, or configure the key on the server"],
  ["BAD_TOKEN", "pass the client a token that the server knows, or set PACELINE_TOKEN"],
  ["NOT_PERMITTED", "permit this client's keys and limits in the server's configuration"],
  ["SERVER_FULL", "claim fewer keys, or raise the server's bounds"],
  ["STORE_UNAVAILABLE", "check the server's connection to Redis"],
]);

/** Emits a process warning, which Node prints on stderr. */
export function warn(message: string): void {
  process.emitWarning(message, "PacelineWarning");
}

/** Describes a failed call without quoting its keys. */
export function causeOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (!(error instanceof PacelineError) || error.reason === undefined) return error.message;
  const fix = FIXES.get(error.reason);
  return fix === undefined ? error.reason : `${error.reason}: ${fix}`;
}
