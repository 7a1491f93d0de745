// The bounds that jobs and workers share. Most are the server's, which docs/errors.md lists.

export const MIB = 1 << 20;

/** The most bytes in a key, an item's id or an error's type. */
export const MAX_NAME_BYTES = 1024;
export const MAX_ERROR_MESSAGE_BYTES = 8 * 1024;
/** The most adjustments in a task's result. */
export const MAX_ADJUSTMENTS = 32;
export const MAX_PAYLOAD_BYTES = 3 * MIB;
export const DEFAULT_WINDOW = 4096;
export const MAX_WINDOW = 1_000_000;
export const MAX_SLOTS = 100_000;

/**
 * After this long in the user's input or handlers, the event loop gets a turn. Otherwise slow
 * synchronous code would hold up results and heartbeats, and the server's pings would go unanswered.
 */
export const TIME_SLICE_MS = 10;

/**
 * A batch is sent once it reaches this size. Larger messages are no more efficient, and they leave
 * each side idle while the other works.
 */
export const BATCH_BYTES = 256 * 1024;
