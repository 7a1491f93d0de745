// Runs the programs in examples/node against the real server.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import {
  CHECKOUT,
  eventually,
  serverAndClient,
  startNode,
  startServer,
  TIMEOUT_MS,
} from "./support/index.mjs";
import { COST, startProvider } from "./support/llm-provider.mjs";

/** Runs an example's source with this package's modules, so that it needs no install of its own. */
function run(t, server, name, args = [], env = {}) {
  const source = readFileSync(join(CHECKOUT, "examples/node", `${name}.js`), "utf8");
  const setArguments = `process.argv.splice(1, Infinity, ...${JSON.stringify([name, ...args])});`;
  const program = startNode(t, server, setArguments + source, { env });
  // A program that is killed leaves its input unread.
  program.child.stdin.on("error", () => {});
  return program;
}

function map(t, server, handler, input) {
  const program = run(t, server, "map", [handler]);
  program.child.stdin.end(input);
  return program;
}

/** Returns a map's results in the order of their indexes, each of which must appear once. */
async function resultsOf(program, code = 0) {
  assert.equal(await program.exited, code, program.stderr);
  const lines = program.stdout.trimEnd().split("\n");
  const results = lines.map((line) => JSON.parse(line)).sort((a, b) => a.index - b.index);
  assert.ok(results.every(({ index }, position) => index === position));
  return results;
}

const valuesOf = async (program) => (await resultsOf(program)).map(({ value }) => value);
const logged = (program, text) => eventually(() => program.stderr.includes(text));

describe("the examples", { concurrency: 2, timeout: 5 * TIMEOUT_MS }, () => {
  test("the caller is allowed, then refused, and waits its turn", async (t) => {
    const output = await run(t, await startServer(t), "caller").output();
    const allowed = [2, 1, 0].map((left) => `login allowed, ${left} left\n`).join("");
    const rest = "login refused, retry in 1\\d{3} s\n(turn came after \\d+ ms\n){3}";
    assert.match(output, new RegExp(`^${allowed}${rest}$`));
  });

  test("a waiting caller moves to the next server", async (t) => {
    const { server, client } = await serverAndClient(t);
    // The pause is renewed, because it must end within the caller's maxWaitMs.
    const pause = () => client.pause("host/example.com", 8000, { limit: "5/second" });
    await pause();
    const caller = run(t, server, "caller");
    await eventually(async () => (await pause()) && (await server.metric("waiters")) === 1);
    // The caller is stopped meanwhile, so that a slow restart cannot use up its resends.
    await caller.freeze();
    server.child.kill("SIGTERM");
    await server.exited;
    await startServer(t, { listen: server.address });
    caller.child.kill("SIGCONT");
    assert.equal((await caller.output()).match(/turn came/g).length, 3);
  });

  test("the worker serves several windows of items, large items and a failing one", async (t) => {
    const server = await startServer(t);
    run(t, server, "worker", ["256"]);
    // This fills several windows, and its end is more than the server accepts in one message.
    const lines = Array.from({ length: 10_000 }, (_, number) => `"é" ${number}`);
    lines.push(...Array(10).fill("x".repeat(2 << 20)));
    const savedOnWindows = `\uFEFF${lines.join("\r\n\r\n")}`;
    const values = await valuesOf(map(t, server, "upper", savedOnWindows));
    assert.ok(values.join("\n") === lines.join("\n").toUpperCase());

    assert.deepEqual(await resultsOf(map(t, server, "sleep", "soon\n0\n"), 1), [
      { index: 0, error: "sleep takes a number of seconds" },
      { index: 1, value: "0" },
    ]);
  });

  test("the map stops reading while its output is not read", async (t) => {
    const { child } = run(t, await startServer(t, { flags: ["--demo"] }), "map", ["echo"]);
    const [line, total] = [`${"0".repeat(1000)}\n`, 50_000];
    let [written, read] = [0, 0];
    const write = (error) => error || ++written >= total || child.stdin.write(line, write);
    child.stdout.removeAllListeners("data").on("data", (text) => (read += text.length));
    child.stdout.once("data", () => child.stdout.pause());
    write();
    const stalledAt = await eventually(async () => {
      const before = written;
      await sleep(500);
      return read > 0 && written === before && before;
    });
    assert.ok(stalledAt < total);
    child.stdout.resume();
    await eventually(() => written > stalledAt);
  });

  test("Ctrl-C cancels a map's task, and SIGTERM lets the worker finish one", async (t) => {
    const server = await startServer(t);
    const worker = run(t, server, "worker", ["1"]);
    const interrupted = map(t, server, "sleep", "3600\n");
    await logged(worker, "sleeping for 3600 s");
    await interrupted.kill("SIGINT");

    const job = map(t, server, "sleep", "0.5\n");
    await logged(worker, "sleeping for 0.5 s");
    // The worker could not exit if the first task's timer were still running.
    assert.equal(await worker.kill("SIGTERM"), 0);
    assert.deepEqual(await valuesOf(job), ["0.5"]);
  });

  for (const signal of ["SIGKILL", "SIGTERM"]) {
    test(`every item has one result after ${signal} restarts the server`, async (t) => {
      // Each line spells zero seconds differently, so a result under the wrong index is detected.
      const lines = Array.from({ length: 60 }, (_, number) => `0e${number}`).with(1, "1");
      const server = await startServer(t);
      const [worker, job] = [run(t, server, "worker", ["1"]), run(t, server, "map", ["sleep"])];
      job.child.stdin.write(`${lines.slice(0, 40).join("\n")}\n`);
      await logged(worker, "sleeping for 1 s");
      await job.printed("0e0");
      await server.kill(signal);
      await startServer(t, { listen: server.address });
      job.child.stdin.end(lines.slice(40).join("\n"));
      assert.deepEqual(await valuesOf(job), lines);
    });
  }

  test("an unreachable server is reported with its address", async (t) => {
    const server = await startServer(t);
    await server.kill();
    const caller = run(t, server, "caller");
    assert.deepEqual([await caller.exited, caller.stdout], [1, ""]);
    assert.ok(caller.stderr.includes(`cannot reach the server at ${server.address}`));
  });

  test("the Express app limits one route more than the others", async (t) => {
    const app = run(t, await startServer(t), "express-app", ["0"]);
    const [, port] = await eventually(() => /port (\d+)\n/.exec(app.stdout));
    const get = (path) => fetch(`http://127.0.0.1:${port}${path}`);
    // A busy machine can make the app's first decisions time out.
    await eventually(async () => (await get("/")).ok);
    let served = 0;
    await eventually(async () => {
      const { ok, headers } = await get("/export");
      served += Number(ok);
      return headers.get("retry-after") > 3000;
    });
    assert.equal(served, 2);
    assert.equal((await get("/")).headers.get("ratelimit-limit"), "100");
  });

  test("the LLM call takes from the shared quota", async (t) => {
    // The example's own limits refill too soon for a test to see what was taken.
    const [requests, tokens] = ["llm/rpm", "llm/tpm"];
    const config = `limits = [{ key = "${requests}", rate = "10/day sliding" },
      { key = "${tokens}", rate = "1/day burst 10000" }]`;
    const { server, client } = await serverAndClient(t, { config });
    const provider = await startProvider(t);
    const output = await run(t, server, "llm", ["one", "two"], provider.environment).output();
    assert.equal(output, "Hello\nHello\n");
    const left = async (key) => Math.floor((await client.adjust(key)).remaining);
    assert.deepEqual([await left(requests), await left(tokens)], [8, 10_000 - 2 * COST]);
  });
});
