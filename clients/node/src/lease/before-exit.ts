// Runs callbacks when the process has nothing left to do. They share one listener, because Node
// warns of a leak at the eleventh.

const callbacks = new Set<() => void>();

function runCallbacks(): void {
  for (const callback of callbacks) callback();
}

export function addBeforeExit(callback: () => void): void {
  if (callbacks.size === 0) process.on("beforeExit", runCallbacks);
  callbacks.add(callback);
}

export function removeBeforeExit(callback: () => void): void {
  callbacks.delete(callback);
  if (callbacks.size === 0) process.off("beforeExit", runCallbacks);
}
