// The client's `jobs`.

import { checkOptions, checkSignal } from "../arguments.js";
import { readReconnectSettings } from "../jobs/job-settings.js";
import type { CallOptions } from "../options.js";
import type { Connection } from "../rpc/connection.js";
import { methods } from "../rpc/methods.js";
import { Calls } from "./calls.js";
import { decodeStatus } from "./status.js";
import type { JobStatus } from "./types.js";

/** Checks the options at once. Each page is fetched when its first job is asked for. */
export function listJobs(
  connection: Connection,
  options: CallOptions,
): AsyncGenerator<JobStatus, void, undefined> {
  checkOptions(options, ["signal"]);
  const calls = new Calls(connection, readReconnectSettings(undefined));
  return readPages(calls, checkSignal(options.signal));
}

async function* readPages(
  calls: Calls,
  signal: AbortSignal | undefined,
): AsyncGenerator<JobStatus, void, undefined> {
  let pageToken = "";
  do {
    const page = await calls.unary(
      methods.listStoredJobs,
      () => ({ pageSize: 0, pageToken }),
      signal,
    );
    for (const job of page.jobs) {
      signal?.throwIfAborted();
      yield decodeStatus(job);
    }
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
}
