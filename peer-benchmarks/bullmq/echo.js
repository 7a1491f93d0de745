// Runs no-op jobs through BullMQ. `node echo.js PORT work` is the worker. `node echo.js PORT ITEMS`
// submits that many jobs, waits for every result, and prints the items a second.
"use strict";

const { Queue, QueueEvents, Worker } = require("bullmq");

const BULK = 1000;
const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };

/** @param {number} items */
async function submit(items) {
  // By default the stream keeps 10,000 events, so a reader that falls behind would miss results.
  const queue = new Queue("echo", { connection, streams: { events: { maxLen: 10 * items } } });
  // By default events are read from when Redis gets the first read, which may be after a result.
  const events = new QueueEvents("echo", { connection, lastEventId: `${Date.now()}-0` });
  await events.waitUntilReady();
  const values = new Set();
  const allCompleted = new Promise((resolve) => {
    events.on("completed", ({ returnvalue }) => {
      if (values.add(returnvalue).size === items) resolve(undefined);
    });
  });
  const start = performance.now();
  for (let first = 0; first < items; first += BULK) {
    const length = Math.min(BULK, items - first);
    const opts = { removeOnComplete: true };
    await queue.addBulk(Array.from({ length }, (_, n) => ({ name: "echo", data: first + n + 1, opts })));
  }
  await allCompleted;
  console.log((1000 * items) / (performance.now() - start));
  await Promise.all([queue.close(), events.close()]);
}

if (process.argv[3] === "work") {
  new Worker("echo", async (job) => job.data, { connection, concurrency: 256 });
} else {
  void submit(Number(process.argv[3]));
}
