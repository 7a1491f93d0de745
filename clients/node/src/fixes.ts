// The fixes for the server's errors, in this package's terms.

interface Fix {
  readonly fix: string;
  /** The words in the server's own message that mean nothing in Node, if it has any. */
  readonly serverTerm?: string;
}

/** Each entry is named by a reason, or by the kind of a failed item that has none. */
const FIXES = new Map<string | undefined, Fix>(
  Object.entries({
    BAD_TOKEN: {
      fix: "pass the client a token that the server knows, or set PACELINE_TOKEN",
      serverTerm: "token",
    },
    EXCEEDS_CAPACITY: {
      fix: "claim fewer tokens, or raise the limit's burst or count",
      serverTerm: "capacity",
    },
    HEARTBEAT_MISSED: {
      fix: "raise heartbeatTimeoutMs, or block the event loop for less time",
      serverTerm: "heartbeat_timeout",
    },
    INVALID_REQUEST: {
      fix: 'limit and rateLimit take notation such as "100/minute", and a key has 1 to 1,024 bytes',
      serverTerm: "limit_spec",
    },
    JOB_TIMEOUT: { fix: "the option is timeoutMs", serverTerm: "timeout" },
    KEY_DENIED: { fix: "to serve the key, remove its deny from the server's configuration" },
    NO_LIMIT: {
      fix: "pass a limit with the key, or configure the key on the server",
      serverTerm: "limit_spec",
    },
    NO_WORKER: { fix: "the option is workerWaitMs", serverTerm: "worker_wait" },
    NOT_PERMITTED: { fix: "permit this client's keys and limits in the server's configuration" },
    RATE_LIMITED: { fix: "the option is maxWaitMs", serverTerm: "max_wait" },
    SERVER_FULL: { fix: "claim fewer keys, or raise the server's bounds" },
    STORE_UNAVAILABLE: { fix: "check the server's connection to Redis" },
    TOO_MANY_ERRORS: { fix: "the option is maxErrors", serverTerm: "max_errors" },
    timed_out: { fix: "the option is taskTimeoutMs", serverTerm: "task_timeout" },
    worker_lost: { fix: "the option is maxWorkerLosses", serverTerm: "max_worker_losses" },
  }),
);

/** Returns the fix for a reason. Unlike the server's message, it never quotes a key. */
export function fixFor(reason: string): string | undefined {
  return FIXES.get(reason)?.fix;
}

/** Adds the fix to a message of the server's that names only the gRPC API's fields. */
export function withHint(message: string, reason: string | undefined): string {
  const entry = FIXES.get(reason);
  const needsHint = entry?.serverTerm !== undefined && message.includes(entry.serverTerm);
  return needsHint ? `${message} (in Node, ${entry.fix})` : message;
}
