import assert from "node:assert/strict";
import { test } from "node:test";

import { status } from "@grpc/grpc-js";

import {
  BINARY,
  connect,
  eventually,
  isFree,
  serverAndClient,
  start,
  startNode,
  startServer,
} from "./support/index.mjs";
import { gate, startProxy } from "./support/proxy.mjs";
import { captureWarnings, collectGarbage } from "./support/runtime.mjs";

const SLOT = { key: "slot", limit: "1 concurrent" };

/** Returns a client behind a proxy that shortens its leases, so that they are renewed soon. */
async function withShortLeases(t, seconds, intercept) {
  const server = await startServer(t);
  const shorten = (request) => ({
    ...request,
    lease: { ...request.lease, ttl: { seconds, nanos: 0 } },
  });
  const proxy = await startProxy(t, server, {
    tryConsume: (request, forward) => forward(shorten(request)),
    batchTryConsume: ({ requests }, forward) => forward({ requests: requests.map(shorten) }),
    ...intercept,
  });
  return { server, client: connect(t, proxy), requests: proxy.requests };
}

const slotsOn = (client, keys) =>
  Promise.all(keys.map((key) => client.tryConsume({ ...SLOT, key })));

test("a result holds its slot until it is released or disposed", async (t) => {
  const { client } = await serverAndClient(t);
  for (const method of ["tryConsume", "acquire"]) {
    for (const end of ["release", Symbol.asyncDispose, Symbol.dispose]) {
      const result = await client[method](SLOT);
      assert.ok(!(await isFree(client, SLOT)));
      await result[end]();
      await result.release();
      assert.ok(!result.lost && (await isFree(client, SLOT)));
    }
  }
});

test("dropped results are released with one warning, and kept ones are not", async (t) => {
  const { server, client } = await serverAndClient(t);
  const warnings = captureWarnings(t);
  const slot = (key) => ({ ...SLOT, key });
  const permit = await client.acquire(slot("permit"));
  const { release } = await client.tryConsume(slot("release"));
  // Nothing refers to this action's promise, or therefore to the call that awaits it.
  await new Promise((started) => client.run(slot("run"), () => new Promise(() => started())));
  await isFree(client, slot("released"));
  await collectGarbage();
  assert.deepEqual([await server.metric("leases"), warnings], [3, []]);

  await client.tryConsume(slot("secret/1")).then(() => {});
  await client.acquire(slot("secret/2")).then(() => {});
  await eventually(async () => (await collectGarbage(), (await server.metric("leases")) <= 3));
  for (const key of ["permit", "release", "run"])
    assert.ok(!(await isFree(client, slot(key))), key);
  assert.equal(warnings.length, 1);
  assert.match(warnings[0], /garbage-collected.*release\(\)/);
  assert.doesNotMatch(warnings[0], /secret/);
  await Promise.all([permit.release(), release()]);
});

test("leases outlive their ttl, and share their renewals and releases", async (t) => {
  const { server, client, requests } = await withShortLeases(t, 4);
  const held = await slotsOn(client, [...Array(40).keys()].map(String));
  await eventually(() => requests.renewLeases.length >= 4);
  assert.ok(requests.renewLeases.every(({ leases }) => leases.length === 40));
  assert.ok(held.every(({ lost }) => !lost));
  assert.equal(await server.metric("leases"), 40);
  await Promise.all(held.map(({ release }) => release()));
  assert.deepEqual([requests.releaseLeases.length, await server.metric("leases")], [1, 0]);
});

test("a revoked lease is lost at its next renewal, and a rejected one fails alone", async (t) => {
  let rejections = 0;
  const { server, client } = await withShortLeases(t, 4, {
    renewLeases: ({ leases }, forward) => {
      if (!leases.some(({ keys }) => keys.includes("rejected"))) return forward();
      rejections++;
      return forward({ leases: [{ id: "", keys: [] }] });
    },
  });
  const [revoked, kept, rejected] = await slotsOn(client, ["revoked", "kept", "rejected"]);
  await start(t, BINARY, ["reset", "revoked", "--server", server.address]).exited;
  await eventually(() => revoked.lost);
  await eventually(() => rejected.lost);
  assert.ok(!kept.lost && !(await isFree(client, { ...SLOT, key: "kept" })));
  assert.ok(rejections > 3, "a failed renewal is repeated");
});

test("a release that finds the server unavailable succeeds, and is repeated", async (t) => {
  let failures = 2;
  const { client, requests } = await withShortLeases(t, 3600, {
    releaseLeases: (_, forward) =>
      failures-- > 0 ? Promise.reject({ code: status.UNAVAILABLE }) : forward(),
  });
  await (await client.tryConsume(SLOT)).release();
  await eventually(() => requests.releaseLeases.length === 3);
  await eventually(() => isFree(client, SLOT));
});

test("an acquire that is aborted after its grant was sent holds no slot", async (t) => {
  const granted = gate();
  const { client, requests } = await withShortLeases(t, 3600, {
    acquire: (_, forward) => forward().then(() => (granted.open(), gate())),
  });
  const controller = new AbortController();
  const waiting = client.acquire(SLOT, { signal: controller.signal });
  await granted;
  controller.abort();
  await assert.rejects(waiting, { name: "AbortError" });
  await eventually(() => requests.releaseLeases.length === 1);
  await eventually(() => isFree(client, SLOT));
});

test("close releases slots, and fails the calls in progress and later ones", async (t) => {
  const { server, client } = await serverAndClient(t);
  const permit = await client.acquire(SLOT);
  const closed = { name: "PacelineError", message: /closed/ };
  const waiting = assert.rejects(client.acquire(SLOT), closed);
  await eventually(async () => (await server.metric("waiters")) === 1);
  await Promise.all([client.close(), client[Symbol.asyncDispose](), waiting]);
  assert.ok(permit.lost);
  await permit.release();
  assert.deepEqual([await server.metric("leases"), await server.metric("waiters")], [0, 0]);
  await assert.rejects(client.tryConsume(SLOT), closed);
  await assert.rejects(client.pause("slot", 1), closed);
});

test("a process lives while it has a call, and frees its slots as it ends", async (t) => {
  const { server, client } = await serverAndClient(t);
  const permit = await client.acquire(SLOT);
  const program = startNode(
    t,
    server,
    `import { Client } from "paceline";
    const unused = new Client();
    const hold = () => new Client().acquire({ key: "held", limit: "12 concurrent" });
    globalThis.held = await Promise.all(Array.from({ length: 12 }, hold));
    const permit = await new Client().acquire(${JSON.stringify(SLOT)});
    console.log(permit.waitedMs > 0);
    permit.release();`,
  );
  await eventually(async () => (await server.metric("waiters")) === 1);
  await permit.release();
  assert.equal(await program.output(), "true\n");
  assert.equal(await server.metric("leases"), 0);
});

test("a process that holds a slot ends even if the server has gone", async (t) => {
  const server = await startServer(t);
  const program = startNode(
    t,
    server,
    `import { Client } from "paceline";
    globalThis.held = await new Client().acquire(${JSON.stringify(SLOT)});
    console.log("holding");
    process.stdin.resume();`,
  );
  await program.printed("holding");
  await server.kill();
  program.child.stdin.end();
  await program.output();
});
