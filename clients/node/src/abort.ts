// Waiting that an AbortSignal can end.

/** `setTimeout` fires at once if it is given more than this. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** Node warns of a leak at a signal's eleventh listener, so the calls on a signal share one. */
const callbacksOf = new WeakMap<AbortSignal, Set<Callback>>();

type Callback = (reason: unknown) => void;

function runCallbacks(this: AbortSignal): void {
  for (const callback of callbacksOf.get(this) ?? []) callback(this.reason);
  callbacksOf.delete(this);
}

/**
 * Calls `callback` when a signal that is not yet aborted aborts. Returns a function that stops
 * listening. The signal has no listener once every caller has stopped.
 */
export function onAbort(signal: AbortSignal, callback: Callback): () => void {
  const callbacks = callbacksOf.get(signal) ?? new Set();
  if (callbacks.size === 0) {
    callbacksOf.set(signal, callbacks);
    signal.addEventListener("abort", runCallbacks, { once: true });
  }
  callbacks.add(callback);
  return () => {
    if (callbacks.delete(callback) && callbacks.size === 0) {
      signal.removeEventListener("abort", runCallbacks);
    }
  };
}

export type Signals = readonly (AbortSignal | undefined)[];

/**
 * Runs an operation that any of the signals can cancel, in which case it rejects with that
 * signal's reason. `start` returns the function that cancels the operation.
 */
export function abortable<T>(
  signals: Signals,
  start: (resolve: (value: T) => void, reject: (error: unknown) => void) => () => void,
): Promise<T> {
  return new Promise((resolve, reject) => {
    for (const signal of signals) signal?.throwIfAborted();
    const abort = (reason: unknown) => {
      fail(reason);
      cancel();
    };
    const stops = signals.map((signal) => signal && onAbort(signal, abort));
    const stopListening = () => stops.forEach((stop) => stop?.());
    const succeed = (value: T) => {
      stopListening();
      resolve(value);
    };
    const fail = (error: unknown) => {
      stopListening();
      reject(error);
    };
    let cancel = () => {};
    try {
      cancel = start(succeed, fail);
    } catch (error) {
      fail(error);
    }
  });
}

/** Waits for `ms`, or rejects with the reason of the first signal that aborts. */
export function sleep(ms: number, ...signals: Signals): Promise<void> {
  return abortable(signals, (resolve) => {
    const timer = setTimeout(resolve, Math.min(ms, MAX_TIMER_MS));
    return () => clearTimeout(timer);
  });
}
