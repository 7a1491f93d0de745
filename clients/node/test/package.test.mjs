// Packs a copy of the sources as a fresh clone would, and uses the tarball as a user would.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { CHECKOUT, PACKAGE, start, startServer, temporaryDirectory } from "./support/index.mjs";

const NPM_FLAGS = ["--prefer-offline", "--no-audit", "--no-fund", "--loglevel=error"];
const NOT_IN_A_CLONE = ["node_modules", "dist", join("src", "generated")];

const BOTH_WAYS = `
  import assert from "node:assert/strict";
  import { createRequire } from "node:module";
  import * as imported from "paceline";

  const required = createRequire(import.meta.url)("paceline");
  for (const name of Object.keys(required)) assert.equal(imported[name], required[name], name);
  await assert.rejects(new required.Client().tryConsume("unknown"), imported.Rejected);
  console.log(Object.keys(required).sort().join(" "));`;

const TYPESCRIPT = `
  import { Client, type Claims, type Decision, RateLimited, type StoredJob, Worker } from "paceline";

  async function main(claims: Claims): Promise<void> {
    await using client = new Client();
    {
      await using permit = await client.acquire(claims, { signal: AbortSignal.timeout(60_000) });
      const refused: Decision = await client.tryConsume(claims);
      console.log(permit.lost, refused.allowed);
    }
    const answer: number = await client.run(claims, async () => 42, { maxWaitMs: 0 });
    using decision = await client.tryConsume(claims);
    console.log(answer, decision.allowed, new RateLimited("", 5).retryAfterMs);
    // @ts-expect-error A claim needs a key.
    await client.tryConsume({ limit: 1 }).catch(() => {});
  }
  void main({ key: "slot", limit: "1 concurrent" });

  export async function jobs(client: Client) {
    new Worker(client)
      .handle("add", ([a, b], task) => a + b)
      .handle("double", (n) => n * 2)
      // @ts-expect-error Bytes are not a string, with or without Node's types.
      .handle("bytes", (bytes) => bytes.trim(), { format: "bytes" });
    const [sum] = await client.map<number>("h", [{ host: "a" }], { claims: (item) => item.host });
    // @ts-expect-error The items' type is still inferred if the values' is not named.
    await client.map("h", [{ host: "a" }], { claims: (item) => item.port });
    const [text] = await client.map("h", ["a"], { format: "text", itemId: (line) => line.trim() });
    const { value: bytes } = await client.stream("h", [], { format: "bytes" }).next();
    return [sum.value?.toFixed(), text.value?.trim(), bytes?.value?.byteLength];
  }

  export async function storedJobs(client: Client) {
    const job: StoredJob<number> = await client.submit<number>("h", [1], { id: "j" });
    // @ts-expect-error The order is each reader's choice.
    await client.submit("h", [1], { ordered: true });
    // @ts-expect-error The items' type is inferred.
    await client.submit("h", [{ host: "a" }], { claims: (item) => item.port });
    const results = client.job(job.id, { format: "text" }).results({ follow: true });
    for await (const { id, value } of results) console.log(id.trim(), value?.trim(), results.cursor.length);
    for await (const { state, createdAt } of client.jobs()) console.log(state, createdAt.getTime());
  }`;

const WITH_NODE_TYPES = `
  import { Client, Worker } from "paceline";

  const client = new Client();
  new Worker(client).handle("hex", (bytes) => bytes.toString("hex"), { format: "bytes" });
  const [{ value }] = await client.map("hex", [Buffer.of(1)], { format: "bytes" });
  value?.readUInt8();`;

async function run(cwd, command, ...args) {
  const failed = (error) => assert.fail(`${error.message}${error.stdout}`);
  return (await promisify(execFile)(command, args, { cwd }).catch(failed)).stdout;
}

const tool = (name) => join(PACKAGE, "node_modules/.bin", name);

test("the tarball", async (t) => {
  const directory = temporaryDirectory(t);
  const [clone, app] = [join(directory, "clients/node"), join(directory, "app")];
  cpSync(join(CHECKOUT, "proto"), join(directory, "proto"), { recursive: true });
  const filter = (path) => !NOT_IN_A_CLONE.includes(relative(PACKAGE, path));
  cpSync(PACKAGE, clone, { recursive: true, filter });
  // This saves the time of `npm ci`, which scripts/check-install runs in a real clone.
  symlinkSync(join(PACKAGE, "node_modules"), join(clone, "node_modules"));
  const packed = await run(clone, "npm", "pack", "--silent", "--pack-destination", directory);
  const tarball = join(directory, packed.trim());
  mkdirSync(app);
  writeFileSync(join(app, "package.json"), "{}");
  await run(app, "npm", "install", tarball, ...NPM_FLAGS);

  const server = await startServer(t);
  const env = { PACELINE_SERVER: server.address };
  const outputOf = (file) => start(t, process.execPath, [file], { cwd: app, env }).output();

  await t.test("has the crate's version", () => {
    const manifest = readFileSync(join(CHECKOUT, "Cargo.toml"), "utf8");
    assert.equal(packed.trim(), `paceline-${/^version = "(.*)"/m.exec(manifest)[1]}.tgz`);
  });

  await t.test("gives import and require the same exports", async () => {
    writeFileSync(join(app, "both.mjs"), BOTH_WAYS);
    assert.equal(
      await outputOf("both.mjs"),
      "Client PacelineError Permanent RateLimited Rejected TaskFailed Throttled Unavailable " +
        "Worker quotaFetch rateLimit\n",
    );
  });

  await t.test("passes publint and arethetypeswrong", async () => {
    await run(app, tool("publint"), "run", tarball, "--strict");
    await run(app, tool("attw"), tarball, "--no-definitely-typed");
  });

  await t.test("has types that need no other package's, and works with `using`", async () => {
    const files = ["user.mts", "user.cts"];
    for (const file of files) writeFileSync(join(app, file), TYPESCRIPT);
    // Without skipLibCheck, the compiler checks the package's declarations too.
    const options = "--strict --module node16 --target es2022 --skipDefaultLibCheck --listFiles";
    const read = await run(app, tool("tsc"), ...options.split(" "), ...files);
    assert.doesNotMatch(read, /app\/node_modules\/(?!paceline\/)|generated/);
    for (const file of ["user.mjs", "user.cjs"]) {
      assert.equal(await outputOf(file), "false false\n42 true 5\n");
    }
  });

  await t.test("types bytes as a Buffer if the user has Node's types", async () => {
    writeFileSync(join(app, "bytes.mts"), WITH_NODE_TYPES);
    const options = "--strict --module node16 --lib es2022 --noEmit --skipLibCheck --types node";
    const roots = join(PACKAGE, "node_modules/@types");
    await run(app, tool("tsc"), ...options.split(" "), "--typeRoots", roots, "bytes.mts");
  });
});
