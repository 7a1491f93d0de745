import { randomBytes } from "node:crypto";

import { RateLimited, Rejected } from "../errors.js";
import type { Connection } from "../rpc/connection.js";
import type * as proto from "../rpc/messages.js";
import { isConnectionRefused } from "../rpc/resends.js";
import { warn } from "../warnings.js";
import { addBeforeExit, removeBeforeExit } from "./before-exit.js";
import { Releases } from "./releases.js";
import { Renewals } from "./renewals.js";
import { Schedule } from "./schedule.js";

/** A hold on the slots of keys that have a `concurrent` limit. */
export interface Lease {
  readonly isLost: () => boolean;
  /**
   * It never rejects, and a second call only waits for the first. The lease is also released if
   * this function is garbage-collected.
   */
  readonly release: () => Promise<void>;
}

/** Names a client's leases, keeps them alive, and makes sure that they are released. */
export class Leases {
  readonly #connection: Connection;
  readonly #renewals: Renewals;
  readonly #releases: Releases;
  /** Each id is this random text and a count. */
  readonly #idPrefix = randomBytes(9).toString("base64url");
  #idsIssued = 0;
  readonly #dropped = new FinalizationRegistry<Schedule>((schedule) =>
    this.#releaseDropped(schedule),
  );
  #hasWarned = false;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#renewals = new Renewals(connection, () => removeBeforeExit(this.#releaseHeld));
    this.#releases = new Releases(connection);
  }

  /**
   * Returns the `lease` of a request. The client chooses the id, so that it can release a lease
   * whose grant it never received.
   */
  request(): proto.Lease {
    return { id: this.#idPrefix + (this.#idsIssued++).toString(36), keys: [] };
  }

  /** Starts renewing the lease of a response, if it has one. */
  hold(granted: proto.Lease | undefined): Lease | undefined {
    if (!granted) return undefined;
    const schedule = new Schedule(granted, performance.now());
    this.#renewals.add(schedule);
    // Others would otherwise wait for the leases of a finished process to expire.
    addBeforeExit(this.#releaseHeld);
    let released: { readonly wasLost: boolean; readonly attempt: Promise<void> } | undefined;
    const isLost = () => released?.wasLost ?? schedule.isLost(performance.now());
    const release = () => {
      released ??= { wasLost: isLost(), attempt: this.#release(schedule) };
      return released.attempt;
    };
    // The function is watched and not the result, because callers may keep only the function.
    this.#dropped.register(release, schedule, schedule);
    return { isLost, release };
  }

  /** Releases the slots that a failed or cancelled call may have taken. */
  releaseAfterFailure(
    { claims, lease }: Pick<proto.TryConsumeRequest, "claims" | "lease">,
    error: unknown,
  ): void {
    const tookNothing =
      error instanceof RateLimited || error instanceof Rejected || isConnectionRefused(error);
    if (!lease || tookNothing || !this.#connection.hasConnected) return;
    const keys = [...new Set(claims.map(({ key }) => key))];
    void this.#releases.release({ id: lease.id, keys });
  }

  /** Releases every lease, and waits for that and for the releases that are under way. */
  releaseAll(): Promise<void> {
    this.#releaseHeld();
    return this.#releases.flush();
  }

  #release(schedule: Schedule): Promise<void> {
    this.#dropped.unregister(schedule);
    this.#renewals.remove(schedule);
    return this.#releases.release(schedule.lease);
  }

  /** It warns only once, because the code that drops one lease usually drops many. */
  #releaseDropped(schedule: Schedule): void {
    if (schedule.isLost(performance.now())) return;
    void this.#release(schedule);
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    warn(
      "a decision or permit was garbage-collected while it held slots, which are now free: " +
        "keep it and call its release(), or use client.run",
    );
  }

  readonly #releaseHeld = (): void => {
    for (const schedule of this.#renewals.removeAll()) {
      schedule.lose();
      void this.#releases.release(schedule.lease);
    }
  };
}
