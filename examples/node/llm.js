// Asks OpenAI on a quota that every process shares: `OPENAI_API_KEY=... node llm.js QUESTION...`.

import OpenAI from "openai";
import { Client, quotaFetch } from "paceline";

// These are about 5% below the provider's limits, as network jitter moves calls across its windows.
const fetch = quotaFetch(new Client(), {
  requests: { key: "llm/rpm", limit: "475/minute; 20 concurrent" },
  tokens: { key: "llm/tpm", limit: "85000/minute burst 8500" },
});
const openai = new OpenAI({ fetch });

const ask = (/** @type {string} */ input) => openai.responses.create({ model: "gpt-5", input, max_output_tokens: 2000 });
for (const answer of await Promise.all(process.argv.slice(2).map(ask))) console.log(answer.output_text);
