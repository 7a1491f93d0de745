import { after } from "node:test";

const cleanups = [];
after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

/** Takes the place of a test's `t`, for servers that last as long as the test file. */
export const fileScope = { after: (cleanup) => cleanups.push(cleanup) };
