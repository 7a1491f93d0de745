import type { Duration } from "../generated/google/protobuf/duration.js";

/** Protobuf's longest duration, of 10,000 years. The server rejects it, and names its own bound. */
const MAX_MS = 315_576_000_000_000;

/** Converts a time that is not negative. */
export function toDuration(ms: number): Duration {
  const bounded = Math.min(ms, MAX_MS);
  return { seconds: Math.floor(bounded / 1000), nanos: Math.floor((bounded % 1000) * 1e6) };
}

/** Converts a duration, and treats an unset one as zero. */
export function toMs(duration: Duration | undefined): number {
  return duration ? duration.seconds * 1000 + duration.nanos / 1e6 : 0;
}
