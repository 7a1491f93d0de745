import { setImmediate } from "node:timers/promises";

import { Leases } from "../lease/leases.js";
import { type Decision, type Permit, PermitResult } from "../results.js";
import type { Connection } from "../rpc/connection.js";
import { toDuration, toMs } from "../rpc/duration.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import { waitFor } from "../timeout.js";
import { Batcher } from "./batcher.js";
import { PendingDecision } from "./pending-decision.js";

/** An unresponsive server delays a close by this long. Its leases are left to expire. */
const CLOSE_TIMEOUT_MS = 1000;

/** The calls that can take slots, with arguments that have been checked. */
export class Limiter {
  readonly #connection: Connection;
  readonly #leases: Leases;
  readonly #batcher: Batcher;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#leases = new Leases(connection);
    this.#batcher = new Batcher(connection);
  }

  tryConsume(claims: proto.Claim[], priority: number, signal?: AbortSignal): Promise<Decision> {
    signal?.throwIfAborted();
    const request = { claims, priority, lease: this.#leases.request() };
    const call = new PendingDecision(request, signal, this.#leases);
    this.#batcher.add(call);
    return call.outcome;
  }

  /** `maxWaitMs` and the permit's `waitedMs` count the time on every replica. */
  async acquire(
    claims: proto.Claim[],
    priority: number,
    maxWaitMs: number,
    signal?: AbortSignal,
  ): Promise<Permit> {
    signal?.throwIfAborted();
    const request = { claims, priority, lease: this.#leases.request() };
    let earlierMs = 0;
    const attempt = (elapsedMs: number): proto.AcquireRequest => {
      earlierMs = elapsedMs;
      const leftMs = Math.max(maxWaitMs - elapsedMs, 0);
      return { ...request, maxWait: leftMs === Infinity ? undefined : toDuration(leftMs) };
    };
    try {
      const response = await this.#connection.call(methods.acquire, attempt, { signal, maxWaitMs });
      const waitedMs = earlierMs + toMs(response.waited);
      return new PermitResult(waitedMs, response.buckets, this.#leases.hold(response.lease));
    } catch (error) {
      this.#leases.releaseAfterFailure(request, error);
      throw error;
    }
  }

  /** Releases every slot, once the connection has been closed. */
  async close(): Promise<void> {
    // The calls that the closing has failed start their own releases meanwhile.
    await setImmediate();
    await waitFor(this.#leases.releaseAll(), CLOSE_TIMEOUT_MS);
  }
}
