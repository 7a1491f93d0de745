import { onAbort } from "../abort.js";
import type { Leases } from "../lease/leases.js";
import type * as proto from "../rpc/messages.js";
import { type Decision, DecisionResult } from "../results.js";

/** A `tryConsume` call that has no outcome yet. However it ends, it leaves no slots behind. */
export class PendingDecision {
  readonly request: proto.TryConsumeRequest;
  readonly signal: AbortSignal | undefined;
  readonly outcome: Promise<Decision>;
  readonly #leases: Leases;
  readonly #stopListening: (() => void) | undefined;
  #resolve!: (decision: Decision) => void;
  #reject!: (error: unknown) => void;
  /** Called after the signal has ended the call. */
  onAborted: (() => void) | undefined;

  /** `signal` must not be aborted yet. */
  constructor(request: proto.TryConsumeRequest, signal: AbortSignal | undefined, leases: Leases) {
    this.request = request;
    this.signal = signal;
    this.#leases = leases;
    this.outcome = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#stopListening =
      signal &&
      onAbort(signal, (reason) => {
        this.#reject(reason);
        this.onAborted?.();
      });
  }

  get isAborted(): boolean {
    return this.signal?.aborted === true;
  }

  succeed(response: proto.TryConsumeResponse): void {
    this.#stopListening?.();
    const lease = this.#leases.hold(response.lease);
    if (this.isAborted) void lease?.release();
    else this.#resolve(new DecisionResult(response, lease));
  }

  fail(error: unknown): void {
    this.#stopListening?.();
    this.#leases.releaseAfterFailure(this.request, error);
    this.#reject(error);
  }
}
