// Runs every JavaScript snippet of these pages as a program of its own, exactly as it is written.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { CHECKOUT, startNode, startServer } from "./support/index.mjs";
import { startProvider } from "./support/llm-provider.mjs";

for (const page of ["README.md", "clients/node/README.md", "docs/node.md"]) {
  test(`every snippet of ${page} runs`, async (t) => {
    const snippets = [
      ...readFileSync(join(CHECKOUT, page), "utf8").matchAll(/^```js\n(.*?)^```/gms),
    ];
    assert.ok(snippets.length > 0);
    const [server, provider] = await Promise.all([startServer(t), startProvider(t)]);
    for (const [, source] of snippets) {
      await startNode(t, server, source, { env: provider.environment }).output();
    }
  });
}
