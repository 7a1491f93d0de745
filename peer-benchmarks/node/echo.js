// Runs no-op items through paceline, as ../bullmq/echo.js does through BullMQ. `node echo.js PORT
// work` is the worker. `node echo.js PORT ITEMS` submits that many items, checks every result, and
// prints the items a second.
"use strict";

const assert = require("node:assert/strict");
const { Client, Worker } = require("../../clients/node");

const client = new Client({ server: `127.0.0.1:${process.argv[2]}` });

/** @param {number} items */
async function submit(items) {
  function* numbers() {
    for (let n = 0; n < items; n++) yield n;
  }
  const start = performance.now();
  let echoed = 0;
  for await (const { index, value } of client.stream("echo", numbers())) {
    if (value === index) echoed++;
  }
  assert.equal(echoed, items, "an item has no value");
  console.log((1000 * items) / (performance.now() - start));
}

if (process.argv[3] === "work") {
  void new Worker(client, { slots: 256 }).handle("echo", async (item) => item).run();
} else {
  void submit(Number(process.argv[3]));
}
