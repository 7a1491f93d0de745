// Takes tokens from shared buckets: at once or not at all, and by waiting in line.

import { Client } from "paceline";

const client = new Client();

for (let i = 0; i < 4; i++) {
  // The claim's limit applies unless the server's configuration has one for the key.
  const decision = await client.tryConsume({ key: "login/42", limit: "3/hour burst 3" });
  if (decision.allowed) console.log(`login allowed, ${Math.floor(decision.buckets[0].remaining)} left`);
  else console.log(`login refused, retry in ${Math.ceil(decision.retryAfterMs / 1000)} s`);
}

for (let i = 0; i < 3; i++) {
  // With no burst, calls are spaced evenly.
  const permit = await client.acquire({ key: "host/example.com", limit: "5/second" }, { maxWaitMs: 10_000 });
  console.log(`turn came after ${Math.round(permit.waitedMs)} ms`);
}
