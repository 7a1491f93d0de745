// Reads a stored job's results.

import { checkOptions, checkSignal, checkString, optionalBoolean } from "../arguments.js";
import { cancelOnClose } from "../jobs/generators.js";
import type { PayloadFormat } from "../jobs/payloads.js";
import { methods } from "../rpc/methods.js";
import type { Calls } from "./calls.js";
import { decodeStoredResult } from "./items.js";
import { Position } from "./position.js";
import type { JobResults, ResultsOptions, StoredResult } from "./types.js";

/** Checks the options at once. The call starts when the first result is asked for. */
export function readResults(
  calls: Calls,
  id: string,
  format: PayloadFormat,
  options: ResultsOptions,
): JobResults {
  checkOptions(options, ["follow", "ordered", "cursor", "signal"]);
  const follow = optionalBoolean(options.follow, "follow") ?? false;
  const ordered = optionalBoolean(options.ordered, "ordered") ?? false;
  const position = new Position(checkString(options.cursor ?? "", "cursor"));
  const signal = checkSignal(options.signal);
  const closing = new AbortController();

  async function* read(): AsyncGenerator<StoredResult, void, undefined> {
    const responses = calls.stream(
      methods.readResults,
      () => ({ id, cursor: position.startCall(), follow, ordered }),
      ({ results }) => results.length > 0,
      [signal, closing.signal],
    );
    try {
      for await (const { results, cursor } of responses) {
        if (results.length === 0) position.endBatch(cursor);
        for (const result of results) {
          signal?.throwIfAborted();
          const isNew = position.take(result);
          if (result === results.at(-1)) position.endBatch(cursor);
          if (isNew) yield decodeStoredResult(result, format);
        }
      }
    } catch (error) {
      // Closing the generator ends a pending `next()` without an error.
      if (!closing.signal.aborted || error !== closing.signal.reason) throw error;
    }
  }

  const results = cancelOnClose(read(), () => closing.abort());
  return Object.defineProperty(results, "cursor", { get: () => position.toString() }) as JobResults;
}
