// The times that jobs and quotas share.

/** Ten years, which is the longest duration that the server accepts. */
export const MAX_DURATION_MS = 3653 * 86_400_000;

/** The pause after a throttle that names no wait. */
export const DEFAULT_PAUSE_MS = 1000;
