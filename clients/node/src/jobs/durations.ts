// Checks and encodes the times in the options of jobs and workers.

import { checkMs } from "../arguments.js";
import type { Duration } from "../generated/google/protobuf/duration.js";
import { toDuration } from "../rpc/duration.js";
import { MAX_DURATION_MS } from "../times.js";

/** Encodes a time to wait, which may be zero. */
export function encodeWait(ms: number | undefined, name: string): Duration | undefined {
  return ms === undefined ? undefined : toDuration(Math.min(checkMs(ms, name), MAX_DURATION_MS));
}

/** Encodes a time limit. `Infinity` means that there is none. */
export function encodeTimeout(ms: number | undefined, name: string): Duration | undefined {
  if (ms === 0) throw new RangeError(`${name} must be above zero: for no limit, leave it out`);
  return ms === Infinity ? undefined : encodeWait(ms, name);
}
