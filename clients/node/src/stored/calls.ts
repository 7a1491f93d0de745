import { type Signals, sleep } from "../abort.js";
import type { ReconnectSettings } from "../jobs/job-settings.js";
import { Outages } from "../jobs/outages.js";
import type { Connection } from "../rpc/connection.js";
import type { Method } from "../rpc/methods.js";
import { streamResponses } from "../rpc/server-stream.js";

/**
 * Makes the calls of stored jobs, and makes them again through an outage. A repeat changes nothing,
 * except that one with `retryFailed` also runs the items that have failed since the first arrived.
 * Each `request` function is called once for each attempt.
 */
export class Calls {
  readonly #connection: Connection;
  readonly #settings: ReconnectSettings;

  constructor(connection: Connection, settings: ReconnectSettings) {
    this.#connection = connection;
    this.#settings = settings;
  }

  /** Aborts when the client is closed. */
  get closed(): AbortSignal {
    return this.#connection.closed;
  }

  async unary<Request, Response>(
    method: Method<Request, Response>,
    request: () => Request,
    signal: AbortSignal | undefined,
  ): Promise<Response> {
    const outages = new Outages(this.#connection, this.#settings);
    for (;;) {
      try {
        return await this.#connection.call(method, request, { signal });
      } catch (error) {
        await backOff(outages, error, [signal, this.closed]);
      }
    }
  }

  /** Yields the responses of every attempt. One that `isProgress` ends an outage. */
  async *stream<Request, Response>(
    method: Method<Request, Response>,
    request: () => Request,
    isProgress: (response: Response) => boolean,
    callerSignals: Signals,
  ): AsyncGenerator<Response, void, undefined> {
    const outages = new Outages(this.#connection, this.#settings);
    const signals = [...callerSignals, this.closed];
    for (;;) {
      const opened = performance.now();
      try {
        for await (const response of streamResponses(
          this.#connection,
          method,
          request(),
          signals,
        )) {
          if (isProgress(response)) outages.end();
          else outages.endIfStable(opened);
          yield response;
        }
        return;
      } catch (error) {
        await backOff(outages, error, signals);
      }
    }
  }
}

/** Waits until the next attempt, or throws the error if there is to be none. */
async function backOff(outages: Outages, error: unknown, signals: Signals): Promise<void> {
  for (const signal of signals) signal?.throwIfAborted();
  const delayMs = outages.delayAfter(error);
  if (delayMs === undefined) throw error;
  await sleep(delayMs, ...signals);
}
