// Reports failures that no caller is waiting to hear of.

import { PacelineError } from "./errors.js";
import { fixFor } from "./fixes.js";

/** Emits a process warning, which Node prints on stderr. */
export function warn(message: string): void {
  process.emitWarning(message, "PacelineWarning");
}

/** Describes a failed call without the server's message, as a key in that may be a secret. */
export function causeOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (!(error instanceof PacelineError) || error.reason === undefined) return error.message;
  const fix = fixFor(error.reason);
  return fix === undefined ? error.reason : `${error.reason}: ${fix}`;
}
