import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";

import { Client, Permanent, Throttled, Worker } from "paceline";

import { connect, eventually, serverAndClient, startNode, startServer } from "./support/index.mjs";
import { cancellation, echo, gate, outcomes, range, serve } from "./support/jobs.mjs";

const attemptsOf = (results) => results.map(({ attempts }) => attempts);

test("a task has its item's id and its attempt, and handlers may be sync or async", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, {
    id: (_, { id }) => id,
    flaky: async (_, { attempt }) => (attempt < 3 ? Promise.reject(new Error("again")) : attempt),
    thenable: () => ({ then: (resolve) => resolve("kept") }),
  });
  assert.deepEqual(outcomes(await client.map("id", ["a", "b"])), ["0", "1"]);
  const itemId = (name) => `doc-${name}`;
  assert.deepEqual(outcomes(await client.map("id", ["a"], { itemId })), ["doc-a"]);
  assert.deepEqual(outcomes(await client.map("flaky", [0], { retry: { backoffMs: 0 } })), [3]);
  assert.deepEqual(outcomes(await client.map("thenable", [0])), ["kept"]);
});

test("an error's name is its type, which retry.on matches", async (t) => {
  const { client } = await serverAndClient(t);
  class Unnamed extends Error {}
  const thrown = [
    new TypeError("typed"),
    Object.assign(new Error("named"), { name: "HttpError" }),
    new Unnamed("subclass"),
    new Permanent("never"),
    "text",
    undefined,
    Object.create(null),
    new Error("\ud800".repeat(6 << 20)),
  ];
  serve(t, client, {
    fail(index) {
      throw thrown[index];
    },
  });
  const retry = { attempts: 2, backoffMs: 0, on: ["HttpError", "Unnamed", "Permanent"] };
  const results = await client.map("fail", thrown.keys(), { retry });
  assert.deepEqual(
    results.map(({ error, attempts }) => [error.type, error.message.slice(0, 9), attempts]),
    [
      ["TypeError", "typed", 1],
      ["HttpError", "named", 2],
      ["Unnamed", "subclass", 2],
      ["Permanent", "never", 1],
      ["Error", "text", 1],
      ["Error", "undefined", 1],
      ["Error", "the error", 1],
      ["Error", "\ufffd".repeat(9), 1],
    ],
  );
  assert.deepEqual(attemptsOf(await client.map("fail", [0], { retry: { on: [] } })), [1]);
});

test("an error's message ends with those of its causes", async (t) => {
  const { client } = await serverAndClient(t);
  const caused = (message, cause) => new Error(message, { cause });
  const endless = () => ({
    message: String(++depth),
    get cause() {
      return endless();
    },
  });
  let depth = 0;
  const cases = [
    [caused("fetch failed", caused("connect", "refused")), "fetch failed: connect: refused"],
    [caused("fetch failed", new AggregateError([new Error("refused")])), "fetch failed: refused"],
    [caused("no page: 404", new Error("404")), "no page: 404"],
    [caused("no page", { status: 404 }), "no page"],
    [
      {
        message: "kept",
        get cause() {
          throw new Error();
        },
      },
      "kept",
    ],
    [endless(), "1: 2: 3: 4: 5: 6: 7: 8: 9"],
  ];
  serve(t, client, { fail: (index) => Promise.reject(cases[index][0]) });
  const results = await client.map("fail", cases.keys());
  assert.deepEqual(
    results.map(({ error }) => error.message),
    cases.map(([, message]) => message),
  );
});

test("Throttled pauses the item's claims, and uses up no attempt", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, {
    throttle(ms, { attempt }) {
      if (attempt === 1) throw new Throttled(ms);
      return "done";
    },
  });
  const [result] = await client.map("throttle", [50]);
  assert.deepEqual([result.value, result.attempts], ["done", 2]);
  assert.ok(result.durationMs >= 50);

  const claim = { key: "api", limit: 100 };
  const results = await client.map("throttle", [3_600_000], { claims: claim, maxThrottles: 0 });
  assert.deepEqual(outcomes(results), ["throttled/Throttled"]);
  const { retryAfterMs } = await client.tryConsume(claim);
  assert.ok(retryAfterMs > 3_000_000 && retryAfterMs <= 3_600_000, `${retryAfterMs}`);

  const pauses = [undefined, null, NaN, -5].map((ms) => new Throttled(ms).retryAfterMs);
  assert.deepEqual(pauses, [1000, 1000, 1000, 0]);
  assert.throws(() => new Throttled("5"), TypeError);
});

test("a payload or a value that does not fit fails its task alone, with no retry", async (t) => {
  const { client } = await serverAndClient(t);
  const values = [1n, "x".repeat(3 << 20), Symbol("no"), "fine", undefined];
  serve(t, client, { pick: (index) => values[index] });
  const options = { format: "text", retry: { backoffMs: 0 } };
  const results = await client.map("pick", ["0", "1", "2", "not JSON", "3", "4"], options);
  const badValues = Array(3).fill("failed/BadValue");
  assert.deepEqual(outcomes(results), [...badValues, "failed/BadPayload", '"fine"', ""]);
  assert.deepEqual(attemptsOf(results), Array(6).fill(1));
});

test("results that are too large for one message together are sent apart", async (t) => {
  const { client } = await serverAndClient(t);
  const value = Buffer.alloc(3 << 20);
  const all = gate();
  let started = 0;
  const large = async () => {
    if (++started === 6) all.resolve();
    await all;
    return value;
  };
  serve(t, client, { large: [large, { format: "bytes" }] }, { slots: 6, reconnectForMs: 0 });
  const results = await client.map("large", Array(6).fill(null), { format: "bytes" });
  assert.deepEqual(
    results.map((result) => result.value.length),
    Array(6).fill(value.length),
  );
});

test("adjust settles the real cost, even if the attempt fails", async (t) => {
  const { client } = await serverAndClient(t);
  serve(t, client, {
    spend(shouldFail, { adjust }) {
      for (let n = 0; n < 40; n++) adjust("tokens", 1);
      if (shouldFail) throw new Error("after spending");
    },
    manyKeys: (_, task) => range(33).forEach((n) => task.adjust(`key/${n}`, 1)),
  });
  const claim = { key: "tokens", limit: "1000/day sliding", tokens: 100 };
  await client.map("spend", [false, true], { claims: claim });
  const { buckets } = await client.tryConsume({ ...claim, tokens: 0 });
  assert.equal(buckets[0].remaining, 880);
  assert.deepEqual(outcomes(await client.map("manyKeys", [0])), ["failed/RangeError"]);
});

test("a task's signal aborts at its timeout, and is aborted if it is first read later", async (t) => {
  const { client } = await serverAndClient(t);
  const [late, tasks] = [gate(), []];
  serve(t, client, {
    echo,
    hang(listens, task) {
      tasks.push(task);
      return listens ? cancellation(task) : late;
    },
  });
  for (const listens of [true, false]) {
    // On a busy machine, an attempt can time out before its handler is called.
    const task = await eventually(async () => {
      const [{ error }] = await client.map("hang", [listens], { taskTimeoutMs: 100 });
      assert.deepEqual([error.kind, error.type], ["timed_out", "timeout"]);
      assert.match(error.message, /taskTimeoutMs/);
      return tasks.pop();
    });
    // The worker gets this task after the cancellation.
    await client.map("echo", [0]);
    assert.equal(task.signal.reason?.name, "AbortError");
  }
  late.resolve();
});

test("a worker that is stopped finishes its tasks, and takes no more", async (t) => {
  const { server, client } = await serverAndClient(t);
  const [finish, tasks] = [gate(), []];
  const slow = (_, task) => (tasks.push(task), finish.then(() => "first"));
  const first = serve(t, client, { work: slow }, { slots: 2 });
  const job = client.map("work", range(4));
  await eventually(() => tasks.length === 2);
  let hasStopped = false;
  const stopped = first.stop().then(() => (hasStopped = true));
  await server.metric("slots");
  assert.equal(hasStopped, false);
  finish.resolve();
  await stopped;
  serve(t, client, { work: () => "second" });
  const results = await job;
  assert.deepEqual(outcomes(results), ["first", "first", "second", "second"]);
  assert.deepEqual(attemptsOf(results), [1, 1, 1, 1]);
  assert.ok(tasks.every((task) => !task.signal.aborted));
});

test("a handler that ignores its cancellation does not keep a worker from stopping", async (t) => {
  const { client } = await serverAndClient(t);
  const started = gate();
  const { stop } = serve(t, client, { stuck: (_, task) => (started.resolve(task), gate()) });
  const cancel = new AbortController();
  const job = assert.rejects(client.map("stuck", [0], { signal: cancel.signal }));
  const task = await started;
  cancel.abort();
  await Promise.all([job, stop()]);
  assert.ok(task.signal.aborted);
});

test("heartbeats keep a busy worker, and one that blocks loses its task and registers again", async (t) => {
  const { server, client } = await serverAndClient(t);
  const worker = startNode(
    t,
    server,
    `import { setTimeout as sleep } from "node:timers/promises";
     import { Client, Worker } from "paceline";
     import { block } from "./test/support/runtime.mjs";
     await new Worker(new Client(), { slots: 30, heartbeatTimeoutMs: 1000 })
       .handle("wait", (ms) => sleep(ms))
       .handle("block", (ms, task) => void (task.attempt === 1 && block(ms)))
       .run();`,
  );
  // A busy machine can delay a heartbeat, or the server's check, so each case may be repeated. None
  // could ever pass without the behaviour that it tests.
  const expectAttempts = (expected, handler, items) =>
    eventually(async () =>
      attemptsOf(await client.map(handler, items)).every((n) => n === expected),
    );
  await expectAttempts(1, "wait", [1300]);
  // Together these block for longer than the timeout, so the worker must pause between them.
  await expectAttempts(1, "block", Array(26).fill(50));
  await expectAttempts(2, "block", [1800]);
  await eventually(() => /PacelineWarning: .* keeps trying/.test(worker.stderr));
});

test("run rejects on a bad token or a closed client, and leaves no listener", async (t) => {
  const token = "a".repeat(32);
  const config = `[[clients]]\nname = "a"\ntoken_env = "TOKEN"\nwork = ["*"]\nsubmit = ["*"]`;
  const server = await startServer(t, { config, env: { TOKEN: token } });
  const { signal } = new AbortController();
  const run = (client) => new Worker(client).handle("echo", echo).run({ signal });
  await assert.rejects(run(connect(t, server)), { name: "Rejected", reason: "BAD_TOKEN" });

  const client = connect(t, server, { token });
  const closed = assert.rejects(run(client), /the client is closed/);
  assert.deepEqual(outcomes(await client.map("echo", [1])), [1]);
  await client.close();
  await closed;
  assert.equal(getEventListeners(signal, "abort").length, 0);
});

test("a worker refuses bad arguments, and a second run", async (t) => {
  assert.throws(() => new Worker({ slots: 8 }), /client must be a Client/);
  assert.throws(() => new Worker(new Client(), { slots: 0 }), RangeError);
  assert.throws(() => new Worker(new Client(), { concurrency: 8 }), /"concurrency" is unknown/);
  const { client } = await serverAndClient(t);
  const worker = new Worker(client);
  assert.throws(() => worker.handle(echo), /name must be a string/);
  await assert.rejects(worker.run(), /has no handlers/);

  await worker.handle("echo", echo).run({ signal: AbortSignal.abort() });
  const stopping = new AbortController();
  const running = worker.run({ signal: stopping.signal });
  await assert.rejects(worker.run(), /running already/);
  assert.throws(() => worker.handle("late", echo), /before run/);
  stopping.abort();
  await running;
});
