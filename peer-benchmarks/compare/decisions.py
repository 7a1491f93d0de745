"""Measures rate-limit decisions, against throttlecrab and against a plain script in Redis."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .h2load import ACQUIRE, BATCH, CAPACITY, CONFIG, CONFIGURED, KEY, THROTTLE, TRY_CONSUME, h2load
from .measurement import Measurement
from .processes import (
    LOAD_CORE,
    SERVER_CORE,
    background,
    free_port,
    paceline,
    redis,
    run,
    wait_until,
)

DECISIONS = r"decisions_total\{.*\}"
# The key holds the time when the bucket is full. ARGV: microseconds a token, and the capacity.
GCRA = """
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local full_at = math.max(tonumber(redis.call('GET', KEYS[1])) or 0, now) + ARGV[1]
local remaining = math.floor(ARGV[2] - (full_at - now) / ARGV[1])
if remaining < 0 then return {0, 0} end
redis.call('SET', KEYS[1], full_at, 'PX', math.ceil((full_at - now) / 1e3))
return {1, remaining}
"""


def in_memory() -> Iterator[Measurement]:
    port = free_port()
    flags = ["--grpc", "--grpc-host", "127.0.0.1", "--grpc-port", port, "--log-level", "error"]
    with background(*SERVER_CORE, "throttlecrab-server", *flags, port=port) as peer:
        theirs, theirs_alone = h2load(peer, THROTTLE, 256), h2load(peer, THROTTLE, 1)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config").write_text(CONFIG)
        with paceline("--config", Path(folder, "config"), core=SERVER_CORE) as server:
            configured = h2load(server, CONFIGURED, 256)
    with paceline(core=SERVER_CORE) as server:
        ours, alone = h2load(server, TRY_CONSUME, 256), h2load(server, TRY_CONSUME, 1)
        acquires, batches = h2load(server, ACQUIRE, 256), h2load(server, BATCH, 256)
        with server.start_load(
            "decisions --client --connections 1 --duration 4", LOAD_CORE
        ) as load:
            time.sleep(0.5)
            through_client = 1e6 / server.cpu_per_count(DECISIONS)
            if load.process.wait() != 0:
                raise AssertionError("the balance is wrong")
        with server.start_load(
            "decisions --batch 100 --keys 1000000 --duration 8", LOAD_CORE
        ) as load:
            wait_until("the keys", lambda: server.metric("buckets") >= 1e6)
            spread = 1e6 / server.cpu_per_count(DECISIONS)
            if load.process.wait() != 0:
                raise AssertionError("the balances are wrong")

    def rate(what: str, figure: float, goal: float) -> Measurement:
        what = f"{what}: decisions a server CPU second"
        return Measurement(what, figure, goal, "throttlecrab, unary", theirs.per_cpu_second)

    yield rate("TryConsume", ours.per_cpu_second, 1.5)
    yield rate("TryConsume with a token and a configured limit", configured.per_cpu_second, 1.7)
    yield rate("Acquire, granted at once", acquires.per_cpu_second, 1.5)
    yield rate("256 concurrent calls through the Rust client", through_client, 8)
    for in_flight, own, other in ((1, alone, theirs_alone), (256, ours, theirs)):
        what = f"TryConsume, {in_flight} in flight: p99 µs"
        yield Measurement(what, own.p99_us, 1, "throttlecrab", other.p99_us, is_cost=True)
    yield rate("Batches of 100, one key", batches.per_cpu_second, 15)
    yield rate("Batches of 100, a million keys", spread, 12)


def redis_benchmark(*words: object) -> float:
    printed = run("redis-benchmark", "-c", 8, "-P", 32, "--csv", *words)
    return float(printed.splitlines()[-1].split(",")[1].strip('"'))


def on_redis() -> Iterator[Measurement]:
    calls = 200_000
    with redis() as store:
        at = ["-h", "127.0.0.1", "-p", store.port]
        digest = run("redis-cli", *at, "SCRIPT", "LOAD", GCRA).strip()
        script = ["EVALSHA", digest, 1, KEY.decode(), 1_000_000, CAPACITY]
        theirs = redis_benchmark(*at, "-n", calls, *script)
        spread = [*script[:3], "key:__rand_int__", *script[4:]]
        theirs_spread = redis_benchmark(*at, "-n", calls, "-r", 100_000, *spread)
        if CAPACITY - int(run("redis-cli", *at, *script).split()[1]) < calls - 60:
            raise AssertionError("the plain script decided nothing")

        with paceline("--store", f"redis://127.0.0.1:{store.port}") as server:
            ours = h2load(server, TRY_CONSUME, 256, is_pinned=False)
            with server.start_load("decisions --keys 100000 --duration 4") as load:
                time.sleep(0.5)
                start, cpu, count = time.monotonic(), store.cpu_seconds(), server.metric(DECISIONS)
                server_cost = server.cpu_per_count(DECISIONS)
                count = server.metric(DECISIONS) - count
                cost = 1e6 * (store.cpu_seconds() - cpu) / count
                ours_spread = count / (time.monotonic() - start)
                if load.process.wait() != 0:
                    raise AssertionError("the balances are wrong")
    against = "redis-benchmark, plain script"
    yield Measurement(
        "On Redis, one key: decisions a second", ours.per_second, 0.8, against, theirs
    )
    yield Measurement(
        "On Redis, 100,000 keys: decisions a second", ours_spread, 0.6, against, theirs_spread
    )
    yield Measurement("On Redis, 100,000 keys: Redis's CPU µs a decision", cost)
    yield Measurement("On Redis, 100,000 keys: the server's CPU µs a decision", server_cost)
