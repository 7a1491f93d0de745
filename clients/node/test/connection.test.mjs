import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { inspect } from "node:util";

import { status } from "@grpc/grpc-js";
import { Client, Unavailable } from "paceline";

import { parseAddress } from "../dist/rpc/address.js";
import {
  connect,
  eventually,
  serverAndClient,
  startNode,
  startServer,
  temporaryDirectory,
} from "./support/index.mjs";
import { gate, startBalancer, startProxy } from "./support/proxy.mjs";

const DAILY = { key: "daily", limit: "1/day" };
const TOKEN = "0123456789abcdef0123456789abcdef";

function createCertificate(t, names) {
  const directory = temporaryDirectory(t);
  const [cert, key] = [join(directory, "cert.pem"), join(directory, "key.pem")];
  const request =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test " +
    `-addext subjectAltName=${names} -addext basicConstraints=CA:FALSE`;
  execFileSync("openssl", [...request.split(" "), "-out", cert, "-keyout", key], { stdio: "pipe" });
  return { cert, key, flags: ["--tls-cert", cert, "--tls-key", key] };
}

test("an address may leave out its scheme and port", () => {
  for (const [text, wantsTls, authority, usesTls] of [
    ["127.0.0.1:7", false, "127.0.0.1:7", false],
    [" LocalHost ", false, "localhost:50051", false],
    ["[::1]:7", true, "[::1]:7", true],
    ["http://localhost/", false, "localhost:80", false],
    ["https://localhost", false, "localhost:443", true],
  ]) {
    const address = parseAddress(text, wantsTls);
    assert.deepEqual([address.authority, address.usesTls], [authority, usesTls]);
  }
});

test("bad settings are refused at once, and secrets are never shown", () => {
  for (const server of ["", ":7", "a:b", "a:70000", "a/b", "ftp://a", "::1", "[1]"]) {
    assert.throws(() => new Client({ server }), /is not a server's address/);
  }
  for (const [options, message] of [
    ["127.0.0.1:1", /options must be an object/],
    [{ address: "a" }, /"address" is unknown/],
    [{ server: "u:s3cret@a" }, /has a user name/],
    [{ server: "http://a", tlsServerName: "a" }, /says http:/],
    [{ token: "s3cret\0" }, /copy it again/],
    [{ tlsCert: "s3cret" }, /go together/],
    [{ tlsCa: "s3cret" }, /cannot read tlsCa \(ENOENT\)/],
    [{ tlsCa: Buffer.from("s3cret") }, /has no certificate/],
    [{ tlsCert: "-----BEGIN s3cret", tlsKey: "-----BEGIN s3cret" }, /cannot set up TLS/],
  ]) {
    const isExpected = (error) =>
      error instanceof TypeError && message.test(error.message) && !/s3cret/.test(inspect(error));
    assert.throws(() => new Client(options), isExpected);
  }
  const shown = inspect(new Client({ token: "s3cret" }), { showHidden: true, depth: null });
  assert.doesNotMatch(shown, /s3cret/);
});

test("the environment gives the server and the token, and its proxy is ignored", async (t) => {
  const config = `clients = [{ name = "tester", token_env = "TEST_TOKEN", keys = ["*"] }]
    limits = [{ key = "k", rate = "1/day" }]`;
  const server = await startServer(t, { config, env: { TEST_TOKEN: TOKEN } });
  const source = `import { Client } from "paceline";
    console.log((await new Client().tryConsume("k")).allowed);`;
  const proxy = { http_proxy: `http://${server.httpAddress}`, no_proxy: "", no_grpc_proxy: "" };
  const program = startNode(t, server, source, { env: { PACELINE_TOKEN: `${TOKEN}\n`, ...proxy } });
  assert.equal(await program.output(), "true\n");
  const unknown = connect(t, server, { token: "another" });
  const rejected = { name: "Rejected", reason: "BAD_TOKEN", message: /PACELINE_TOKEN/ };
  await Promise.all([1, 2].map(() => assert.rejects(unknown.tryConsume("k"), rejected)));
});

test("mutual TLS takes paths, text or bytes, and checks the server's certificate", async (t) => {
  const { cert, key, flags } = createCertificate(t, "DNS:limits.test");
  const server = await startServer(t, { flags: [...flags, "--tls-client-ca", cert] });
  const tls = {
    tlsCa: cert,
    tlsCert: readFileSync(cert, "utf8"),
    tlsKey: readFileSync(key),
    tlsServerName: "limits.test",
  };
  assert.ok((await connect(t, server, tls).tryConsume(DAILY)).allowed);
  for (const [change, message] of [
    [{ tlsCert: undefined, tlsKey: undefined }, /TLS settings/],
    [{ tlsCa: undefined }, /self.signed/],
    [{ tlsServerName: "other.test" }, /does not match/],
    [{ tlsServerName: undefined }, /does not match/],
  ]) {
    const client = connect(t, server, { ...tls, ...change });
    await assert.rejects(client.tryConsume(DAILY), { name: "Unavailable", message });
  }
});

test("TLS to an IP address prints no warning, and lets the process end", async (t) => {
  const { cert, flags } = createCertificate(t, "IP:127.0.0.1");
  const server = await startServer(t, { flags });
  const source = `import { Client } from "paceline";
    const client = new Client({ tlsCa: ${JSON.stringify(cert)} });
    console.log((await client.tryConsume({ key: "k", limit: 1 })).allowed);`;
  assert.equal(await startNode(t, server, source).output(), "true\n");
});

test("a client connects on first use, and at once after each restart", async (t) => {
  const first = await startServer(t);
  await first.kill();
  const client = connect(t, { address: first.address.replace("127.0.0.1", "localhost") });
  for (const signal of ["SIGTERM", "SIGKILL", "SIGKILL"]) {
    const error = await client.tryConsume(DAILY).catch((error) => error);
    assert.ok(error instanceof Unavailable && error.reason === undefined);
    assert.match(error.message, /^cannot reach the server at localhost:\d+ \(.+\): check/);
    const server = await startServer(t, { listen: first.address });
    assert.ok((await client.tryConsume(DAILY)).allowed);
    await server.kill(signal);
  }
});

test("a waiting call fails when its server is killed or stopped", async (t) => {
  for (const [signal, reason] of [
    ["SIGKILL", undefined],
    ["SIGTERM", "SHUTTING_DOWN"],
  ]) {
    const { server, client } = await serverAndClient(t);
    await client.acquire(DAILY);
    const failed = assert.rejects(client.acquire(DAILY), { name: "Unavailable", reason });
    await eventually(async () => (await server.metric("waiters")) === 1);
    await Promise.all([server.kill(signal), failed]);
  }
});

test("a waiting call moves from a stopping server to another", async (t) => {
  const [stopping, other] = await Promise.all([startServer(t), startServer(t)]);
  await connect(t, stopping).acquire(DAILY);
  const balancer = await startBalancer(t, stopping);
  const waiting = connect(t, balancer).acquire(DAILY);
  await eventually(async () => (await stopping.metric("waiters")) === 1);
  balancer.target = other;
  await stopping.kill("SIGTERM");
  assert.ok((await waiting).waitedMs > 0);
});

test("a stream that is cancelled as it starts lets the process end", async (t) => {
  const source = `import { Client } from "paceline";
    import { connectionOf } from "./dist/client.js";
    import { methods } from "./dist/rpc/methods.js";
    const client = new Client();
    await client.tryConsume({ key: "k", limit: 1 });
    const { stream, cancel } = connectionOf(client).openStream(methods.work);
    const registration = { handlers: ["h"], slots: 1, name: "", pairingToken: new Uint8Array() };
    stream.on("error", () => {}).write({ registration, results: [], drain: false });
    cancel();`;
  await startNode(t, await startServer(t), source).output();
});

test("a status with no reason is a plain PacelineError", async (t) => {
  const proxy = await startProxy(t, await startServer(t), {
    pause: () => Promise.reject({ code: status.PERMISSION_DENIED, details: "not here" }),
  });
  await assert.rejects(connect(t, proxy).pause("k", 1), {
    name: "PacelineError",
    reason: undefined,
    message: "the call failed with the status PERMISSION_DENIED: not here",
  });
});

// These wait for real timeouts, so they run together.
describe("no call waits for ever", { concurrency: true }, () => {
  test("on a server that froze before the connection", async (t) => {
    const server = await startServer(t);
    await server.freeze();
    const source = `import { Client } from "paceline";
      for (const tlsServerName of [undefined, "limits.test"]) {
        new Client({ tlsServerName }).acquire("k").catch((error) => console.log(String(error)));
      }`;
    const output = await startNode(t, server, source).output();
    assert.match(output, /^(Unavailable: .*no answer in 5 s.*\n){2}$/);
  });

  test("on a server that froze during the call", async (t) => {
    const { server, client } = await serverAndClient(t);
    await client.acquire(DAILY);
    const failed = assert.rejects(client.acquire(DAILY), Unavailable);
    await eventually(async () => (await server.metric("waiters")) === 1);
    await server.freeze();
    await failed;
  });

  for (const [name, before, ms] of [
    ["connection", "", 5100],
    ["call", "await decide();", 15_100],
  ]) {
    test(`but a blocked event loop does not time out a ${name}`, async (t) => {
      const source = `import { Client } from "paceline";
        import { block } from "./test/support/runtime.mjs";
        const client = new Client();
        const decide = () => client.tryConsume({ key: "k", limit: "2/day sliding" });
        ${before}
        setImmediate(block, ${ms});
        console.log((await decide()).allowed);`;
      assert.equal(await startNode(t, await startServer(t), source).output(), "true\n");
    });
  }

  test("on a proxy that answers only pings", async (t) => {
    const proxy = await startProxy(t, await startServer(t), { tryConsume: gate, acquire: gate });
    const client = connect(t, proxy);
    const calls = [client.tryConsume(DAILY), client.acquire(DAILY, { maxWaitMs: 0 })];
    await Promise.all(calls.map((call) => assert.rejects(call, /no answer in 15 s/)));
  });
});
