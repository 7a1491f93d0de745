import type { PacelineError } from "../errors.js";
import { warn } from "../warnings.js";
import type { ReconnectBackoff } from "./backoff.js";

/**
 * Returns the delay before a job or a worker reconnects, unless it should give up. It warns once in
 * each outage, as the program would otherwise seem to hang.
 */
export function delayBeforeReconnect(
  backoff: ReconnectBackoff,
  error: PacelineError,
  who: "job" | "worker",
): number | undefined {
  const isNewOutage = !backoff.isInOutage;
  const delayMs = backoff.nextDelayMs();
  if (isNewOutage && delayMs !== undefined) warn(`${error.message}; the ${who} keeps trying`);
  return delayMs;
}
