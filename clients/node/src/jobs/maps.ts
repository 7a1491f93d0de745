// The client's `stream` and `map`.

import type { Connection } from "../rpc/connection.js";
import { cancelOnClose } from "./generators.js";
import { Input } from "./input.js";
import { aborted, failure } from "./item-results.js";
import { readJobSettings } from "./job-settings.js";
import { Job } from "./job.js";
import type { ItemResult, Items, JobOptions } from "./types.js";

/** Checks the arguments at once. The job starts when the first result is asked for. */
export function streamJob<Item>(
  connection: Connection,
  handler: string,
  items: Items<Item>,
  options: JobOptions<Item>,
): AsyncGenerator<ItemResult, void, undefined> {
  const settings = readJobSettings(handler, options);
  const job = new Job(connection, settings, new Input(items));
  return cancelOnClose(resultsOf(job, settings.signal), () => job.cancel());
}

async function* resultsOf<Item>(
  job: Job<Item>,
  signal: AbortSignal | undefined,
): AsyncGenerator<ItemResult, void, undefined> {
  for await (const results of job.run()) {
    for (const result of results) {
      signal?.throwIfAborted();
      yield result;
    }
  }
  signal?.throwIfAborted();
}

/** Runs a job to its end, and returns a result for every item of the input, in its order. */
export async function mapJob<Item>(
  connection: Connection,
  handler: string,
  items: Items<Item>,
  options: JobOptions<Item>,
): Promise<ItemResult[]> {
  const settings = readJobSettings(handler, options);
  // Results that the server holds back for their order would be lost with the connection.
  const spec = { ...settings.spec, ordered: false };
  const input = new Input(items);
  const job = new Job(connection, { ...settings, spec }, input);
  const all: ItemResult[] = [];
  try {
    for await (const results of job.run()) for (const result of results) all.push(result);
  } catch (error) {
    const { ending } = job;
    const length = input.hasEnded ? all.length : lengthOf(items);
    // The results of part of an input of unknown length could be mistaken for all of them.
    if (ending?.kind !== "failed" || length === undefined) throw error;
    // If no item has an outcome, nothing is lost by throwing, and the cause is then hard to miss.
    const hasOutcome = all.some((result) => result.error?.kind !== "aborted");
    if (!hasOutcome && ending.error.reason !== "JOB_TIMEOUT") throw error;
    const unread = aborted(ending.error);
    while (all.length < length) all.push(failure(all.length, unread));
  }
  return all.sort((a, b) => a.index - b.index);
}

function lengthOf(items: unknown): number | undefined {
  if (Array.isArray(items)) return items.length;
  return items instanceof Set || items instanceof Map ? items.size : undefined;
}
