/**
 * Cancels a call for certain. grpc-js starts a call's HTTP/2 stream some microtasks after the call,
 * even if it was cancelled in between, and only a second cancellation then ends that stream.
 */
export function cancelTwice(cancel: () => void): void {
  cancel();
  // A tick that a microtask asks for comes after every other microtask.
  queueMicrotask(() => process.nextTick(cancel));
}
