import { Unavailable } from "../errors.js";
import { ReconnectBackoff } from "../rpc/backoff.js";
import type { Connection } from "../rpc/connection.js";
import { delayBeforeReconnect } from "../rpc/reconnects.js";
import type { ReconnectSettings } from "./job-settings.js";

/**
 * An outage ends when a result arrives, or when a call has stayed open this long. A server that
 * repeatedly accepts the job and fails it at once therefore still counts as unavailable.
 */
const STABLE_AFTER_MS = 5000;

/** Decides whether a job's failed call is made again, and when. */
export class Outages {
  readonly #connection: Connection;
  readonly #waitsForFirstConnection: boolean;
  readonly #backoff: ReconnectBackoff;

  constructor(connection: Connection, settings: ReconnectSettings) {
    this.#connection = connection;
    this.#waitsForFirstConnection = settings.waitsForFirstConnection;
    this.#backoff = new ReconnectBackoff(settings.reconnectForMs);
  }

  end(): void {
    this.#backoff.reset();
  }

  /** Ends the outage if a call that the server accepted has been open for long enough. */
  endIfStable(opened: number): void {
    if (performance.now() - opened >= STABLE_AFTER_MS) this.end();
  }

  isRetryable(error: unknown): error is Unavailable {
    // A server that has never answered is more likely to be a wrong address than an outage.
    const mayWait = this.#connection.hasConnected || this.#waitsForFirstConnection;
    return error instanceof Unavailable && mayWait;
  }

  /** Returns the delay before the next call, unless the error is final. */
  delayAfter(error: unknown): number | undefined {
    return this.isRetryable(error) ? delayBeforeReconnect(this.#backoff, error, "job") : undefined;
  }
}
