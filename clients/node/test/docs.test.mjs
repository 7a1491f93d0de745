// Runs every JavaScript snippet of these pages as a program of its own, exactly as it is written.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { CHECKOUT, eventually, startNode } from "./support/index.mjs";
import { startProvider } from "./support/llm-provider.mjs";
import { storingServer } from "./support/stored-jobs.mjs";

for (const page of ["README.md", "clients/node/README.md", "docs/node.md", "docs/node-jobs.md"]) {
  test(`every snippet of ${page} runs`, async (t) => {
    const snippets = [
      ...readFileSync(join(CHECKOUT, page), "utf8").matchAll(/^```js\n(.*?)^```/gms),
    ];
    assert.ok(snippets.length > 0);
    const [{ server }, provider] = await Promise.all([storingServer(t), startProvider(t)]);
    for (const [, source] of snippets) {
      await eventually(async () => (await server.metric("workers")) === 0);
      // A snippet that submits a job before it starts the worker is warned that there is none.
      const flags = source.includes(".submit(") ? ["--no-warnings"] : [];
      const program = startNode(t, server, source, { env: provider.environment, flags });
      // A worker that is a program of its own serves until it is told to stop.
      if (source.includes("SIGTERM")) {
        await eventually(() => program.child.exitCode !== null || server.metric("workers"));
        program.child.kill("SIGTERM");
      }
      await program.output();
    }
  });
}
