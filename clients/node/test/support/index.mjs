// Real servers, clients and processes for the tests. Each ends with the test `t` that started it.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { Client } from "paceline";

export const PACKAGE = fileURLToPath(new URL("../..", import.meta.url));
export const CHECKOUT = join(PACKAGE, "../..");
export const BINARY = process.env.PACELINE_BIN || join(CHECKOUT, "target/debug/paceline");
/** This is generous, because the machine may be busy. Only a failing test waits this long. */
export const TIMEOUT_MS = 60_000;

// The developer's own settings must not reach the servers and clients under test.
for (const name of Object.keys(process.env)) {
  if (name.startsWith("PACELINE_")) delete process.env[name];
}

/** Waits until `condition`, which may be async, returns something truthy, and returns that. */
export async function eventually(condition) {
  const deadline = performance.now() + TIMEOUT_MS;
  for (;;) {
    const value = await condition();
    if (value) return value;
    assert.ok(performance.now() < deadline, `this never became true: ${condition}`);
    await sleep(10);
  }
}

export function temporaryDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), "paceline-"));
  t.after(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** A child process. `stdout` and `stderr` hold what it has printed so far. */
class Process {
  stdout = "";
  stderr = "";

  constructor(child) {
    this.child = child;
    /** Resolves to the exit code, or the name of the signal that ended the process. */
    this.exited = once(child, "close").then(([code, signal]) => code ?? signal);
    child.stdout.setEncoding("utf8").on("data", (text) => (this.stdout += text));
    child.stderr.setEncoding("utf8").on("data", (text) => (this.stderr += text));
  }

  /** Sends a signal, and waits for the process to end. */
  kill(signal = "SIGKILL") {
    this.child.kill(signal);
    return this.exited;
  }

  /** Sends SIGSTOP, and waits for the process to stop. */
  async freeze() {
    this.child.kill("SIGSTOP");
    // On Linux, the other threads keep running until the one that gets the signal is scheduled.
    if (process.platform !== "linux") return;
    await eventually(() =>
      /State:\tT/.test(readFileSync(`/proc/${this.child.pid}/status`, "utf8")),
    );
  }

  /** Waits until the process has printed `text` on stdout. */
  printed(text) {
    return eventually(() => this.stdout.includes(text));
  }

  /** Waits for the process to succeed by itself with nothing on stderr, and returns its stdout. */
  async output() {
    const timeout = sleep(TIMEOUT_MS, "still running", { ref: false });
    const status = await Promise.race([this.exited, timeout]);
    assert.deepEqual([status, this.stderr], [0, ""], `${status}: ${this.stdout}${this.stderr}`);
    return this.stdout;
  }
}

/** Starts a program. `env` is added to this process's environment. */
export function start(t, command, args, { env, cwd = PACKAGE } = {}) {
  const started = new Process(spawn(command, args, { cwd, env: { ...process.env, ...env } }));
  t.after(() => started.kill());
  return started;
}

/** Runs an ES module's source in a new process, where `new Client()` connects to `server`. */
export function startNode(t, server, source, { env, flags = [] } = {}) {
  const args = [...flags, "--input-type=module", "--eval", source];
  return start(t, process.execPath, args, { env: { PACELINE_SERVER: server.address, ...env } });
}

/** Starts `paceline serve`, on a free port unless `listen` names one. `config` is TOML text. */
export async function startServer(t, { flags = [], listen = "127.0.0.1:0", config, env } = {}) {
  const args = ["serve", "--listen", listen, "--http-listen", "127.0.0.1:0", "--threads", "1"];
  if (config !== undefined) {
    const path = join(temporaryDirectory(t), "paceline.toml");
    writeFileSync(path, config);
    args.push("--config", path);
  }
  const server = start(t, BINARY, [...args, ...flags], {
    env: { RUST_LOG: "info", PACELINE_LOG_FORMAT: "json", ...env },
  });
  const addressIn = (message) => {
    assert.equal(server.child.exitCode, null, server.stderr);
    const lines = server.stderr.split("\n").slice(0, -1);
    const line = lines.find((line) => line.includes(`"message":"${message}"`));
    return line && JSON.parse(line).address;
  };
  const address = await eventually(() => addressIn("listening"));
  const httpAddress = await eventually(() => addressIn("serving HTTP"));

  /** Returns the sum of the series that start with `paceline_` and `name`, and have `label`. */
  async function metric(name, label = "") {
    const page = await (await fetch(`http://${httpAddress}/metrics`)).text();
    return page
      .split("\n")
      .filter((line) => line.startsWith(`paceline_${name}`) && line.includes(label))
      .reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
  }
  return Object.assign(server, { address, httpAddress, metric });
}

/** Returns a client of `server`. */
export function connect(t, server, options) {
  const client = new Client({ server: server.address, ...options });
  t.after(() => client.close());
  return client;
}

/** Starts a server, and returns it with a client. */
export async function serverAndClient(t, options) {
  const server = await startServer(t, options);
  return { server, client: connect(t, server) };
}

/** Returns whether a claim on a `concurrent` limit would be granted now. */
export async function isFree(client, claim) {
  const decision = await client.tryConsume(claim);
  await decision.release();
  return decision.allowed;
}
