import { MAX_DURATION_MS } from "../times.js";
import { parseDate, parseDuration, parseNumber } from "./times.js";

/** A larger number is a time in seconds since the epoch, because as a wait it would be 31 years. */
const EPOCH_SECONDS = 1e9;
/** A larger number is in milliseconds since the epoch, because in seconds it would be in 33658. */
const EPOCH_MILLISECONDS = 1e12;
/** `Headers` joins repeated values with commas, and an HTTP date has one after its weekday. */
const FIRST_VALUE = /^([a-z]+,)?[^,]*/i;

/** Looks up a response's headers, and measures times against its clock. */
export class ResponseHeaders {
  readonly #headers: Headers;
  /** The response's `Date` if it has one, so that a difference between clocks changes no wait. */
  readonly #sentAt: number;

  constructor(headers: Headers) {
    this.#headers = headers;
    this.#sentAt = parseDate(this.first("date")) ?? Date.now();
  }

  /** Returns every value of a header, joined by commas. */
  all(name: string): string {
    return this.#headers.get(name) ?? "";
  }

  /** Returns the first value of a header, which is empty if there is none. */
  first(name: string): string {
    return FIRST_VALUE.exec(this.all(name))?.[0].trim() ?? "";
  }

  /** Returns the wait in `Retry-After-Ms`, which is the more precise, or else in `Retry-After`. */
  retryAfterMs(): number | undefined {
    return parseNumber(this.first("retry-after-ms")) ?? this.parseWait(this.first("retry-after"));
  }

  /** Parses seconds, a duration with units, a date or a time since the epoch, to milliseconds. */
  parseWait(text = ""): number | undefined {
    const number = parseNumber(text);
    if (number === undefined) {
      const time = parseDate(text);
      return time === undefined ? parseDuration(text) : this.#timeUntil(time);
    }
    if (number > EPOCH_MILLISECONDS) return this.#timeUntil(number);
    if (number > EPOCH_SECONDS) return this.#timeUntil(number * 1000);
    return Math.min(number * 1000, MAX_DURATION_MS);
  }

  #timeUntil(time: number): number {
    return Math.min(Math.max(time - this.#sentAt, 0), MAX_DURATION_MS);
  }
}
