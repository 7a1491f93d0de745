/** Parses numbers, durations and dates in each spelling that providers use. */

import { MAX_DURATION_MS } from "../times.js";

// `Number` and `Date.parse` accept almost anything, such as "" and "-1", so the form is checked first.
const NUMBER = /^\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const HTTP_DATE = /^[a-z]{3,9}, \d\d[ -][a-z]{3}[ -]\d{2,4} \d\d:\d\d:\d\d GMT$/i;
const ASCTIME_DATE = /^[a-z]{3} [a-z]{3} [ \d]\d \d\d:\d\d:\d\d \d{4}$/i;
const RFC_3339_DATE = /^\d{4}-\d\d-\d\d[t ]\d\d:\d\d:\d\d(\.\d+)?(z|[+-]\d\d:\d\d)$/i;
const DURATION_PART = /\s*(\d+(?:\.\d+)?)\s*([a-zµ]+)/gy;

const UNITS: readonly (readonly [name: RegExp, milliseconds: number])[] = [
  [/^(ns|nsec|nanos)$/, 1e-6],
  [/^(us|µs|usec)$/, 1e-3],
  [/^(ms|msec|millis)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
];

/** Parses a number that is finite and not negative. */
export function parseNumber(text = ""): number | undefined {
  const number = NUMBER.test(text.trim()) ? Number(text) : NaN;
  return Number.isFinite(number) ? number : undefined;
}

/** Parses an HTTP date or an RFC 3339 time, to milliseconds since the epoch. */
export function parseDate(text = ""): number | undefined {
  // The oldest form of an HTTP date names no zone, and would be read as local time.
  const zoned = ASCTIME_DATE.test(text) ? `${text} GMT` : text;
  const isDate = zoned !== text || HTTP_DATE.test(text) || RFC_3339_DATE.test(text);
  const time = isDate ? Date.parse(zoned) : NaN;
  return Number.isNaN(time) ? undefined : time;
}

/** Parses `250ms`, `1m30s` or a plain number of seconds, to milliseconds. */
export function parseDuration(text: string): number | undefined {
  const seconds = parseNumber(text);
  const total = seconds === undefined ? sumOfParts(text.trim().toLowerCase()) : seconds * 1000;
  return total !== undefined && total <= MAX_DURATION_MS ? total : undefined;
}

function sumOfParts(text: string): number | undefined {
  let total = 0;
  let parsedLength = 0;
  for (const [part, count, unit = ""] of text.matchAll(DURATION_PART)) {
    const milliseconds = UNITS.find(([name]) => name.test(unit))?.[1];
    if (milliseconds === undefined) return undefined;
    total += Number(count) * milliseconds;
    parsedLength += part.length;
  }
  return text !== "" && parsedLength === text.length ? total : undefined;
}
