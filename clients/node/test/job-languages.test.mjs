// Jobs between this package and the Python package or the command line.

import assert from "node:assert/strict";
import { delimiter, join } from "node:path";
import { test } from "node:test";

import { Permanent, Throttled } from "paceline";

import { BINARY, CHECKOUT, serverAndClient, start } from "./support/index.mjs";
import { echo, outcomes, serve } from "./support/jobs.mjs";

const VALUES = [null, true, 1.5, "é😀", [1, { a: null }]];

function startPython(t, server, source) {
  const path = [process.env.PYTHONPATH, join(CHECKOUT, "clients/python/python")];
  const env = { PACELINE_SERVER: server.address, PYTHONPATH: path.filter(Boolean).join(delimiter) };
  return start(t, "python3", ["-c", source], { env });
}

test("a Node worker serves a Python caller", async (t) => {
  const { server, client } = await serverAndClient(t);
  class ConnectionError extends Error {}
  serve(t, client, {
    echo,
    add: ([a, b]) => a + b,
    upper: [(text) => text.toUpperCase(), { format: "text" }],
    reverse: [(bytes) => bytes.reverse(), { format: "bytes" }],
    fail(how, { attempt, id }) {
      if (how === "retried") throw new ConnectionError("reset");
      if (how === "permanent") throw new Permanent("never");
      if (how === "other") throw new TypeError("wrong");
      if (attempt < 4) throw new Throttled(1);
      return id;
    },
  });
  const python = startPython(
    t,
    server,
    `
import json, paceline
client = paceline.Client()
retry = paceline.Retry(attempts=2, backoff=0, on=(ConnectionError, paceline.Permanent))
results = client.stream("fail", ["retried", "permanent", "other", "throttled"], retry=retry, ordered=True)
print(json.dumps([
    client.map("echo", json.loads(r'${JSON.stringify(VALUES)}')).values(),
    client.starmap("add", [(1, 2), (3, 4)]).values(),
    client.map("upper", ["é"], format="text").values(),
    list(client.map("reverse", [bytes([0, 255])], format="bytes").values()[0]),
    [[r.attempts, r.value if r.ok else f"{r.error.kind} {r.error}"] for r in results],
]))`,
  );
  assert.deepEqual(JSON.parse(await python.output()), [
    VALUES,
    [3, 7],
    ["É"],
    [255, 0],
    [
      [2, "failed ConnectionError: reset"],
      [1, "failed Permanent: never"],
      [1, "failed TypeError: wrong"],
      [4, "3"],
    ],
  ]);
});

test("a Python worker serves a Node caller", async (t) => {
  const { server, client } = await serverAndClient(t);
  const python = startPython(
    t,
    server,
    `
from paceline import Permanent, Throttled, Worker, current_task
worker = Worker(slots=4)
worker.handler("echo")(lambda item: item)
worker.handler("add")(lambda a, b: a + b)
worker.handler("upper", format="text")(lambda text: text.upper())
worker.handler("reverse", format="bytes")(lambda data: data[::-1])

@worker.handler
def fail(how):
    errors = {"retried": ConnectionError("reset"), "permanent": Permanent("never"), "other": TypeError("wrong")}
    if how in errors or current_task().attempt < 4:
        raise errors.get(how, Throttled(0.001))
    return current_task().item_id

worker.run()`,
  );
  const echoed = await client.map("echo", VALUES).catch(() => assert.fail(python.stderr));
  assert.deepEqual(outcomes(echoed), VALUES);
  assert.deepEqual(outcomes(await client.map("add", [[1, 2], [3]])), [3, "failed/BadPayload"]);
  assert.deepEqual(outcomes(await client.map("upper", ["é"], { format: "text" })), ["É"]);
  const reversed = await client.map("reverse", [Buffer.of(0, 255)], { format: "bytes" });
  assert.deepEqual(outcomes(reversed), [Buffer.of(255, 0)]);

  const retry = { attempts: 2, backoffMs: 0, on: ["ConnectionError", "Permanent"] };
  const results = await client.map("fail", ["retried", "permanent", "other", "throttled"], {
    retry,
  });
  assert.deepEqual(
    results.map(({ attempts, value, error }) => [
      attempts,
      value ?? `${error.type}: ${error.message}`,
    ]),
    [
      [2, "ConnectionError: reset"],
      [1, "Permanent: never"],
      [1, "TypeError: wrong"],
      [4, "3"],
    ],
  );
});

test("text and bytes match paceline map and paceline worker", async (t) => {
  const { server, client } = await serverAndClient(t);
  const env = { PACELINE_SERVER: server.address };
  serve(t, client, { upper: [(text) => text.toUpperCase(), { format: "text" }] });
  const map = start(t, BINARY, ["map", "upper"], { env });
  map.child.stdin.end("not json\n");
  assert.equal(await map.exited, 0, map.stderr);
  assert.equal(JSON.parse(map.stdout).value, "NOT JSON");

  start(t, BINARY, ["worker", "cat", "--", "cat"], { env });
  assert.deepEqual(outcomes(await client.map("cat", ["a é"], { format: "text" })), ["a é"]);
  // The command's value is text if it is UTF-8, and otherwise bytes.
  const bytes = [Buffer.from("é"), Buffer.of(255, 0)];
  assert.deepEqual(outcomes(await client.map("cat", bytes, { format: "bytes" })), bytes);
});
