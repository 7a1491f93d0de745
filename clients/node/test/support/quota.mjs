// A quota on keys of its own, so that the tests of one file can share a server.

import { randomUUID } from "node:crypto";

import { quotaFetch } from "paceline";

import { isFree } from "./index.mjs";

/** Returns a paced fetch with one slot and 10,000 tokens, which take years to refill. */
export function newQuota(client, options) {
  const claims = {
    requests: { key: randomUUID(), limit: "1 concurrent" },
    tokens: { key: randomUUID(), limit: "3/day burst 10000" },
    ...options,
  };
  const bucket = (name = "tokens") =>
    client.adjust(claims[name].key, 0, { limit: claims[name].limit });
  return {
    ...claims,
    fetch: quotaFetch(client, claims),
    bucket,
    balance: async (name) => Math.floor((await bucket(name)).remaining),
    isSlotFree: () => isFree(client, claims.requests),
  };
}
