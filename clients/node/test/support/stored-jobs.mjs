// Servers that store jobs.

import { join } from "node:path";

import { connect, eventually, startServer, temporaryDirectory } from "./index.mjs";

/** Starts a server with a job store. `restart()` starts another on its address and file. */
export async function storingServer(t) {
  const flags = ["--job-store", join(temporaryDirectory(t), "jobs.db"), "--drain-timeout", "100ms"];
  const server = await startServer(t, { flags });
  const restart = () => startServer(t, { flags, listen: server.address });
  return { server, client: connect(t, server), restart };
}

/** Returns everything that an async iterable yields. */
export async function collect(iterable) {
  const all = [];
  for await (const one of iterable) all.push(one);
  return all;
}

/** Returns the first `count` results of a read, and leaves its loop. */
export async function take(results, count) {
  const taken = [];
  for await (const result of results) if (taken.push(result) === count) break;
  return taken;
}

/** Waits until a job, which may not exist yet, has stored `count` items. */
export function hasStored(job, count) {
  const isStored = ({ received }) => received >= count;
  return eventually(() => job.status().then(isStored, () => false));
}

export const indexes = (results) => results.map(({ index }) => index);
export const sorted = (numbers) => numbers.toSorted((a, b) => a - b);
