// Time limits on waiting for I/O.

import { MAX_TIMER_MS, onAbort } from "./abort.js";

/**
 * Calls `onTimeout` after `ms`, which may be `Infinity`. Returns the function that cancels that.
 *
 * Node runs due timers before it reads sockets, so after a blocked event loop a plain timer would
 * beat an answer that has arrived, or a request that is not yet sent. This therefore waits in steps
 * of half the time left. However late a step ends, I/O gets the other half, and a turn of the loop
 * for each later step.
 */
export function startTimeout(ms: number, onTimeout: () => void, { ref = true } = {}): () => void {
  let timer: NodeJS.Timeout | undefined;
  const wait = (leftMs: number) => {
    const stepMs = Math.min(Math.ceil(leftMs / 2), MAX_TIMER_MS);
    timer = setTimeout(stepMs < leftMs ? () => wait(leftMs - stepMs) : onTimeout, stepMs);
    if (!ref) timer.unref();
  };
  if (ms < Infinity) wait(ms);
  return () => clearTimeout(timer);
}

/**
 * Waits for a promise. If `ms` passes or the signal aborts first, it resolves to `undefined` and
 * leaves the promise running.
 */
export async function waitFor<T>(
  promise: T | PromiseLike<T>,
  ms: number,
  signal?: AbortSignal,
): Promise<T | undefined> {
  let giveUp = () => {};
  const gaveUp = new Promise<undefined>((resolve) => (giveUp = () => resolve(undefined)));
  if (signal?.aborted) giveUp();
  const stopTimeout = startTimeout(ms, giveUp);
  const stopListening = signal && onAbort(signal, giveUp);
  try {
    return await Promise.race([promise, gaveUp]);
  } finally {
    stopTimeout();
    stopListening?.();
  }
}
