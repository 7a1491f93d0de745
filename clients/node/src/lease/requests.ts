// Shares requests among leases, without letting one lease fail the others.

import { Rejected } from "../errors.js";
import { splitIntoBatches } from "../rpc/batches.js";
import type { UnaryOptions } from "../rpc/connection.js";
import type * as proto from "../rpc/messages.js";

/** A request that has no answer in this time fails, so that it can be sent again. */
export const LEASE_CALL: UnaryOptions = { timeoutMs: 5000, isCleanup: true };

const REASONS_OF_ONE_LEASE: unknown[] = ["INVALID_REQUEST", "NOT_PERMITTED", "KEY_DENIED"];

/**
 * Passes `send` the entries in batches that each fit in a request, and `onFailure` those that it
 * fails for. Returns a promise for each batch, which never rejects.
 *
 * The server rejects a whole request for one lease's key, so a rejected batch is halved until that
 * lease is alone. That takes fewer than two requests for each lease.
 */
export function sendInBatches<Entry extends { readonly lease: proto.Lease }>(
  entries: readonly Entry[],
  send: (batch: Entry[]) => Promise<void>,
  onFailure: (batch: Entry[], error: unknown) => void,
): Promise<void>[] {
  async function sendIsolating(batch: Entry[]): Promise<void> {
    try {
      await send(batch);
    } catch (error) {
      const isForOne = error instanceof Rejected && REASONS_OF_ONE_LEASE.includes(error.reason);
      if (isForOne && batch.length > 1) {
        const half = Math.floor(batch.length / 2);
        await sendIsolating(batch.slice(0, half));
        await sendIsolating(batch.slice(half));
      } else {
        onFailure(batch, error);
      }
    }
  }
  const batches = splitIntoBatches(entries, ({ lease: { keys } }) => ({
    keys: keys.length,
    characters: keys.reduce((sum, key) => sum + key.length, 0),
  }));
  return batches.map(sendIsolating);
}
