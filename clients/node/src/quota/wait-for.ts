import { abortable } from "../abort.js";

/**
 * Waits for a promise, which is left running if `ms` passes or the signal aborts first. Resolves to
 * `undefined` in those cases, and if the promise rejects.
 */
export function waitFor<T>(
  promise: Promise<T>,
  ms: number,
  signal?: AbortSignal,
): Promise<T | undefined> {
  const outcome = promise.catch(() => undefined);
  return abortable<T | undefined>([signal], (resolve) => {
    const timer = setTimeout(() => resolve(undefined), ms);
    const stopTimer = () => clearTimeout(timer);
    void outcome.then(resolve).then(stopTimer);
    return stopTimer;
  }).catch(() => undefined);
}
