import { Unavailable } from "../errors.js";
import { ReconnectBackoff } from "../rpc/backoff.js";
import type { Connection } from "../rpc/connection.js";
import { Gatherer } from "../rpc/gatherer.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import { LEASE_CALL, sendInBatches } from "./requests.js";

/**
 * This bounds the memory of retries during an outage, when every failed call adds one. A lease that
 * does not fit is left to expire.
 */
const MAX_RETRIES = 100_000;
/** A release is repeated for this long. By then a lease with the default `ttl` has expired. */
const RETRY_FOR_MS = 30_000;

interface Release {
  readonly lease: proto.Lease;
  readonly onAttempted: () => void;
}

/** Releases leases in shared requests, and repeats those that find the server unavailable. */
export class Releases {
  readonly #connection: Connection;
  readonly #gatherer = new Gatherer<Release>((releases) => this.#send(releases));
  readonly #attempts = new Set<Promise<void>>();
  readonly #backoff = new ReconnectBackoff(RETRY_FOR_MS);
  #retries: proto.Lease[] = [];
  #retryTimer: NodeJS.Timeout | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** Resolves when the first attempt has ended, whatever its outcome. */
  release(lease: proto.Lease): Promise<void> {
    const attempt = new Promise<void>((resolve) => {
      const onAttempted = () => {
        this.#attempts.delete(attempt);
        resolve();
      };
      this.#gatherer.add({ lease, onAttempted });
    });
    this.#attempts.add(attempt);
    return attempt;
  }

  /** Makes an attempt at every release that is outstanding, and waits for those to end. */
  async flush(): Promise<void> {
    this.#retry();
    await Promise.all(this.#attempts);
  }

  #send(releases: Release[]): Promise<void>[] {
    const send = async (batch: Release[]) => {
      const request = { leases: batch.map(({ lease }) => lease) };
      await this.#connection.call(methods.releaseLeases, () => request, LEASE_CALL);
      this.#backoff.reset();
      for (const { onAttempted } of batch) onAttempted();
    };
    return sendInBatches(releases, send, (batch, error) => {
      if (error instanceof Unavailable) this.#retryLater(batch.map(({ lease }) => lease));
      for (const { onAttempted } of batch) onAttempted();
    });
  }

  #retryLater(leases: proto.Lease[]): void {
    this.#retries.push(...leases.slice(0, MAX_RETRIES - this.#retries.length));
    if (this.#retryTimer) return;
    const delayMs = this.#backoff.nextDelayMs();
    // An outage must not keep the process alive. The leases expire by themselves.
    this.#retryTimer = setTimeout(() => {
      if (delayMs === undefined) this.#giveUp();
      this.#retry();
    }, delayMs).unref();
  }

  #giveUp(): void {
    this.#retries = [];
    this.#backoff.reset();
  }

  #retry(): void {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = undefined;
    for (const lease of this.#retries.splice(0)) void this.release(lease);
  }
}
