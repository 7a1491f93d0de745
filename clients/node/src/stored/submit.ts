// The client's `submit`.

import { randomUUID } from "node:crypto";

import { checkOptions } from "../arguments.js";
import { Rejected } from "../errors.js";
import { Input } from "../jobs/input.js";
import { JOB_OPTIONS, readJobSettings } from "../jobs/job-settings.js";
import type { Items } from "../jobs/types.js";
import type { Connection } from "../rpc/connection.js";
import type * as proto from "../rpc/messages.js";
import { methods } from "../rpc/methods.js";
import { Batches } from "./batches.js";
import { Calls } from "./calls.js";
import { decodeStatus } from "./status.js";
import { checkJobId, StoredJob } from "./stored-job.js";
import type { JobStatus, SubmitOptions } from "./types.js";

const SUBMIT_OPTIONS = ["id" as const, ...JOB_OPTIONS.filter((name) => name !== "ordered")];

/** Stores a job and all of its items. Its input is completed only if every item was read. */
export async function submitJob<Item>(
  connection: Connection,
  handler: string,
  items: Items<Item>,
  options: SubmitOptions<Item>,
): Promise<StoredJob> {
  checkOptions(options, SUBMIT_OPTIONS);
  const { id = randomUUID(), ...jobOptions } = options;
  checkJobId(id);
  const settings = readJobSettings(handler, jobOptions);
  const { signal } = settings;
  const input = new Input(items);
  const calls = new Calls(connection, settings);
  let sent = 0;

  /** Makes one call, and returns the job's new status. */
  async function send(fields: Partial<proto.SubmitJobRequest>): Promise<JobStatus> {
    const request = { id, offset: sent, items: [], more: true, ...fields };
    const { job } = await calls.unary(methods.submitJob, () => request, signal);
    sent += request.items.length;
    return decodeStatus(job);
  }

  try {
    // A job that is refused uses up none of its input. The default window is left unset, as a
    // repeat from another client must have the same spec.
    let status = await send({ job: { ...settings.spec, window: options.window ?? 0 } });
    for await (const batch of new Batches(input, settings.encoder).read([signal, calls.closed])) {
      status = await send({ items: batch });
    }
    // The server would complete the input at its own count, and hide that this one was shorter.
    if (status.received > sent) {
      throw new Rejected(
        `the job ${JSON.stringify(id)} already has ${status.received} items, and this input has ${sent}: ` +
          "submit the same items, or use another id",
        "JOB_EXISTS",
      );
    }
    return new StoredJob(calls, id, settings.format, await send({ more: false }));
  } catch (error) {
    // As in a `for await` loop, an error in closing the input does not replace an earlier error.
    await input.close().catch(() => {});
    throw error;
  }
}
