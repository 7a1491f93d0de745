/** With two, the client prepares one request while the server decides another. */
const REQUESTS_IN_FLIGHT = 2;
/**
 * Entries wait no longer than this for a request to end, so that neither a stalled request nor a
 * long round trip delays them.
 */
const MAX_DELAY_MS = 1;

/**
 * Gathers entries that can share requests. They are sent before the event loop next waits, unless
 * other requests are in flight, in which case they go when one of those ends.
 */
export class Gatherer<Entry> {
  readonly #send: (entries: Entry[]) => Promise<void>[];
  #entries: Entry[] = [];
  #requestsInFlight = 0;
  #timer: NodeJS.Timeout | undefined;

  /** `send` returns a promise for each request that it makes, which must not reject. */
  constructor(send: (entries: Entry[]) => Promise<void>[]) {
    this.#send = send;
  }

  get requestsInFlight(): number {
    return this.#requestsInFlight;
  }

  add(entry: Entry): void {
    if (this.#entries.push(entry) > 1) return;
    if (this.#requestsInFlight < REQUESTS_IN_FLIGHT) process.nextTick(this.#flush);
    else this.#timer = setTimeout(this.#flush, MAX_DELAY_MS);
  }

  readonly #flush = (): void => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const entries = this.#entries;
    this.#entries = [];
    for (const request of this.#send(entries)) {
      this.#requestsInFlight++;
      void request.then(this.#endRequest);
    }
  };

  readonly #endRequest = (): void => {
    this.#requestsInFlight--;
    if (this.#timer && this.#requestsInFlight < REQUESTS_IN_FLIGHT) this.#flush();
  };
}
