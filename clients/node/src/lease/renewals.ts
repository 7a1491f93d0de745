import type { Connection } from "../rpc/connection.js";
import { methods } from "../rpc/methods.js";
import { LEASE_CALL, sendInBatches } from "./requests.js";
import type { Schedule } from "./schedule.js";

/** Renews all of a client's leases from one timer, which does not keep the process alive. */
export class Renewals {
  readonly #connection: Connection;
  /** There is one entry for each live lease, and the server bounds those. */
  readonly #schedules = new Set<Schedule>();
  readonly #onEmpty: () => void;
  #timer: NodeJS.Timeout | undefined;
  /** Removing a lease leaves this early, which is harmless. */
  #wakeAt = Infinity;

  /** `onEmpty` is called when a round finds that no lease is left. */
  constructor(connection: Connection, onEmpty: () => void) {
    this.#connection = connection;
    this.#onEmpty = onEmpty;
  }

  add(schedule: Schedule): void {
    this.#schedules.add(schedule);
    this.#wakeBy(schedule.wakeAt);
  }

  remove(schedule: Schedule): void {
    this.#schedules.delete(schedule);
  }

  /** Stops renewing every lease, and returns them. */
  removeAll(): Schedule[] {
    const schedules = [...this.#schedules];
    this.#schedules.clear();
    this.#startRound();
    return schedules;
  }

  #wakeBy(time: number): void {
    if (time >= this.#wakeAt) return;
    this.#wakeAt = time;
    clearTimeout(this.#timer);
    const delayMs = Math.max(Math.ceil(time - performance.now()), 0);
    this.#timer = setTimeout(() => this.#startRound(), delayMs).unref();
  }

  #startRound(): void {
    clearTimeout(this.#timer);
    this.#wakeAt = Infinity;
    const now = performance.now();
    const due: Schedule[] = [];
    let wakeAt = Infinity;
    for (const schedule of this.#schedules) {
      if (schedule.isLost(now)) {
        this.#schedules.delete(schedule);
        continue;
      }
      if (schedule.takeIfDue(now)) due.push(schedule);
      wakeAt = Math.min(wakeAt, schedule.wakeAt);
    }
    this.#wakeBy(wakeAt);
    if (this.#schedules.size === 0) this.#onEmpty();
    // The requests run concurrently, so that a slow one delays no other lease's renewal.
    void Promise.all(sendInBatches(due, this.#renew, this.#retrySoon));
  }

  readonly #renew = async (batch: Schedule[]): Promise<void> => {
    const request = { leases: batch.map(({ lease }) => lease) };
    const sentAt = performance.now();
    const response = await this.#connection.call(methods.renewLeases, () => request, LEASE_CALL);
    const [lostIds, now] = [new Set(response.lostIds), performance.now()];
    for (const schedule of batch) {
      if (lostIds.has(schedule.lease.id)) schedule.lose();
      else schedule.extend(sentAt, now);
    }
  };

  readonly #retrySoon = (batch: Schedule[]): void => {
    const now = performance.now();
    for (const schedule of batch.filter((schedule) => this.#schedules.has(schedule))) {
      schedule.retrySoon(now);
      this.#wakeBy(schedule.wakeAt);
    }
  };
}
