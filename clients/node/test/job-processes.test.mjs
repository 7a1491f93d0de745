import assert from "node:assert/strict";
import { test } from "node:test";

import { eventually, serverAndClient, startNode, startServer } from "./support/index.mjs";
import { jobsOn, serve } from "./support/jobs.mjs";

const MIB = 1 << 20;
const PRELUDE = `
  import { setTimeout as sleep } from "node:timers/promises";
  import { Client, Worker } from "paceline";
  const client = new Client();
  const stopping = new AbortController();
  const { signal } = stopping;
  function memory() {
    gc();
    gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  }`;

async function run(t, server, source) {
  const child = startNode(t, server, PRELUDE + source, { flags: ["--expose-gc"] });
  return JSON.parse(await child.output());
}

test("an endless input and a slow reader keep memory flat, and the process then exits", async (t) => {
  const { ahead, growth } = await run(
    t,
    await startServer(t),
    `const working = new Worker(client, { slots: 64 }).handle("echo", (item) => item).run({ signal });
     let [read, taken, ahead, before] = [0, 0, 0, 0];
     function* endless() {
       for (;;) yield String(read++).padEnd(500);
     }
     for await (const { ok } of client.stream("echo", endless(), { window: 256 })) {
       if (!ok) throw new Error("an item failed");
       if (taken % 1000 === 0) await sleep(10);
       ahead = Math.max(ahead, read - taken);
       if (++taken === 3000) before = memory();
       if (taken < 20_000) continue;
       console.log(JSON.stringify({ ahead, growth: memory() - before }));
       break;
     }
     stopping.abort();
     await working;`,
  );
  assert.equal(ahead, 256);
  // Keeping the items or the values would take over 8 MiB.
  assert.ok(growth < 2 * MIB, `memory grew by ${growth} bytes`);
});

test("large items are read no further ahead than 48 MiB", async (t) => {
  const { client } = await serverAndClient(t);
  const item = Buffer.alloc(3 * MIB);
  let read = 0;
  function* items() {
    for (; read < 100; read++) yield item;
  }
  const job = client.map("nobody", items(), { format: "bytes", workerWaitMs: 300 });
  await assert.rejects(job, { reason: "NO_WORKER" });
  assert.ok(read > 0 && read <= 16, `${read} items were read`);
});

test("large values that are not being read stay on the server", async (t) => {
  const { server, client } = await serverAndClient(t, { flags: ["--max-job-bytes", `${MIB}`] });
  const value = Buffer.alloc(MIB / 2);
  let calls = 0;
  serve(t, client, { large: [() => (calls++, value), { format: "bytes" }] }, { slots: 1 });
  const stream = client.stream("large", Array(160).fill(null), { format: "bytes" });
  await stream.next();
  let [last, unchanged] = [0, 0];
  await eventually(async () => {
    const [{ progress }] = await jobsOn(server);
    [last, unchanged] = [calls, calls === last ? unchanged + 1 : 0];
    assert.ok(calls < 160, "every value was read");
    return progress.waitingFor === "WAIT_REASON_READER" && unchanged > 10;
  });
  let taken = 1;
  for await (const { ok } of stream) taken += Number(ok);
  assert.equal(taken, 160);
});

test("a process exits once its jobs and worker are done, however they ended", async (t) => {
  const outcome = await run(
    t,
    await startServer(t),
    `const worker = new Worker(client, { slots: 2, heartbeatTimeoutMs: 3_600_000 })
       .handle("echo", (item) => item)
       .handle("hang", (_, { signal }) => sleep(3_600_000, null, { signal }));
     const working = worker.run({ signal });
     const [{ value }] = await client.map("echo", [7], { timeoutMs: 3_600_000 });
     const [{ error }] = await client.map("hang", [0], { taskTimeoutMs: 20 });
     const aborted = await client.map("hang", [0], { signal: AbortSignal.timeout(20) }).catch((e) => e);
     await client.stream("echo", [1, 2]).next();
     client.stream("never started", [1]);
     stopping.abort();
     await working;
     console.log(JSON.stringify([value, error.kind, aborted.name]));`,
  );
  assert.deepEqual(outcome, [7, "timed_out", "TimeoutError"]);
});
