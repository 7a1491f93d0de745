// Controls and watches the process that runs a test.

import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
const gc = runInNewContext("gc");

/** Collects garbage, and gives finalizers a turn. */
export async function collectGarbage() {
  gc();
  await nextTurn();
}

/** Blocks the event loop without using the CPU. */
export function block(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** Returns an array that gets the messages of the test's warnings, which are then not printed. */
export function captureWarnings(t) {
  const messages = [];
  t.mock.method(process, "emitWarning", (message) => void messages.push(message));
  return messages;
}
