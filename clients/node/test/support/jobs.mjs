// Workers and inputs for the tests of jobs.

import { once } from "node:events";

import { Worker } from "paceline";

// Every worker warns when its test's server ends. One test checks that, in a process of its own.
process.removeAllListeners("warning").on("warning", (warning) => {
  if (warning.name !== "PacelineWarning") throw warning;
});

/**
 * Runs a worker until the test ends, or until `stop()`, which waits for it to drain. A handler is a
 * function, or a function and its options.
 */
export function serve(t, client, handlers, options = { slots: 8 }) {
  const worker = new Worker(client, options);
  for (const [name, handler] of Object.entries(handlers)) worker.handle(name, ...[handler].flat());
  const stopping = new AbortController();
  const running = worker.run({ signal: stopping.signal });
  // The test's server and client may be gone before its worker is told to stop.
  running.catch(() => {});
  t.after(() => stopping.abort());
  const stop = () => {
    stopping.abort();
    return running;
  };
  return { running, stop };
}

export const echo = (item) => item;
export const range = (length) => Array.from({ length }, (_, index) => index);

/** Waits until a task is cancelled. */
export const cancellation = (task) => once(task.signal, "abort");

/** Returns a promise that has its own `resolve`. */
export function gate() {
  let resolve;
  return Object.assign(new Promise((settle) => (resolve = settle)), { resolve });
}

/** Returns an endless input, which counts what has been `read` and knows if it `isClosed`. */
export function endless(kind = "sync") {
  const input = { read: 0, isClosed: false };
  function* numbers() {
    try {
      for (;;) yield input.read++;
    } finally {
      input.isClosed = true;
    }
  }
  async function* asyncNumbers() {
    yield* numbers();
  }
  input.items = kind === "sync" ? numbers() : asyncNumbers();
  return input;
}

/** Returns the jobs on a server's status page. */
export async function jobsOn(server) {
  const status = await (await fetch(`http://${server.httpAddress}/status.json`)).json();
  return status.jobs ?? [];
}

/** Returns every result of a stream, and the error that ended it, if any. */
export async function drain(stream) {
  const results = [];
  try {
    for await (const result of stream) results.push(result);
    return { results };
  } catch (error) {
    return { results, error };
  }
}

/** Returns each result's value, or else the kind and type of its error. */
export function outcomes(results) {
  return results.map(({ ok, value, error }) => (ok ? value : `${error.kind}/${error.type}`));
}
