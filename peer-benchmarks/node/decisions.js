// Makes decisions for a few seconds, and prints how many it made a second.
//
//   node decisions.js paceline|ioredis|ioredis-pipelined PORT IN_FLIGHT
//
// The last two use rate-limiter-flexible. Every call is on one key, and is allowed.
"use strict";

const assert = require("node:assert/strict");
const { Redis } = require("ioredis");
const { RateLimiterRedis } = require("rate-limiter-flexible");
const { Client } = require("../../clients/node");

const [WARM_UP_SECONDS, SECONDS] = [1, 3];
const COUNT = 1e9;
const [library, port, inFlight] = process.argv.slice(2);
const key = `key-${process.hrtime.bigint()}`;

/**
 * @typedef {object} Limiter
 * @property {() => Promise<unknown>} decide
 * @property {() => Promise<number | undefined>} remaining
 * @property {() => unknown} close
 */

/** @returns {Limiter} */
function withPaceline() {
  const client = new Client({ server: `127.0.0.1:${port}` });
  const limit = `${COUNT}/day fixed`;
  return {
    decide: () => client.tryConsume({ key, limit }),
    remaining: async () => (await client.tryConsume({ key, limit, tokens: 0 })).buckets[0].remaining,
    close: () => client.close(),
  };
}

/** @returns {Limiter} */
function withRedis() {
  const enableAutoPipelining = library === "ioredis-pipelined";
  const storeClient = new Redis({ host: "127.0.0.1", port: Number(port), enableAutoPipelining });
  const limiter = new RateLimiterRedis({ storeClient, points: COUNT, duration: 86_400 });
  return {
    decide: () => limiter.consume(key),
    remaining: async () => (await limiter.get(key))?.remainingPoints,
    close: () => storeClient.quit(),
  };
}

/**
 * Returns the number of calls that it made.
 * @param {number} seconds
 * @param {Limiter} limiter
 */
async function decideFor(seconds, { decide }) {
  const end = performance.now() + 1000 * seconds;
  let calls = 0;
  const loop = async () => {
    for (; performance.now() < end; calls++) await decide();
  };
  await Promise.all(Array.from({ length: Number(inFlight) }, loop));
  return calls;
}

async function main() {
  const limiter = library === "paceline" ? withPaceline() : withRedis();
  const warmUp = await decideFor(WARM_UP_SECONDS, limiter);
  const measured = await decideFor(SECONDS, limiter);
  assert.equal(await limiter.remaining(), COUNT - warmUp - measured, "a call was not counted");
  await limiter.close();
  console.log(measured / SECONDS);
}

void main();
