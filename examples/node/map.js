// Runs a worker's handler over the lines of stdin: `node map.js HANDLER < LINES`.

import { once } from "node:events";
import { createInterface } from "node:readline";
import { Client } from "paceline";

async function* lines() {
  for await (const line of createInterface({ input: process.stdin })) {
    const text = line.replace(/^\uFEFF/, ""); // Some editors start a file with a byte order mark.
    if (text) yield text;
  }
}

// To pace it, add rateLimit: "10/second", or claims on shared buckets.
for await (const { index, value, error } of new Client().stream(process.argv[2], lines(), { format: "text" })) {
  if (error) process.exitCode = 1;
  const line = JSON.stringify({ index, value, error: error?.message });
  if (!process.stdout.write(`${line}\n`)) await once(process.stdout, "drain");
}
