// A worker for `upper` and `sleep`: `node worker.js [SLOTS]`. Ctrl-C finishes its tasks first.

import { setTimeout as sleep } from "node:timers/promises";
import { Client, Worker } from "paceline";

const stopping = new AbortController();
for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => stopping.abort());

await new Worker(new Client(), { slots: Number(process.argv[2] ?? 1024) })
  .handle("upper", (text) => text.toUpperCase(), { format: "text" })
  .handle(
    "sleep",
    (seconds, { signal }) => {
      if (!(Number(seconds) >= 0)) throw new RangeError("sleep takes a number of seconds");
      console.error(`sleeping for ${Number(seconds)} s`);
      // Pass the task's signal on to whatever the handler waits for, so that a cancel stops it.
      return sleep(Number(seconds) * 1000, seconds, { signal });
    },
    { format: "text" },
  )
  .run({ signal: stopping.signal });
