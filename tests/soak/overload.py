"""Runs every size case and --max-* case, each on a new server with a cap on its memory.

Meanwhile a second client, the probe, checks that ordinary calls are still served.

The cap is RLIMIT_DATA. It bounds the private, writable memory that is mapped, touched or not: the
heap and the threads' stacks, but not the program's code or the kernel's socket buffers. A server
that needs more aborts. mimalloc would map a gibibyte ahead, so it is set to reserve less.
"""

import asyncio
import sys
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Literal

from paceline.v1.paceline_pb2_grpc import PacelineStub

from . import lease_cases, max_flag_cases, size_cases, stored_cases, stored_load_cases
from .assertions import expect
from .deployments import FILE_FLAGS
from .messages import take
from .redis_server import run_redis
from .server import Server, serve

Store = Literal["files", "Redis"]

CAP_MIB = 256
CAPPED = ["prlimit", f"--data={CAP_MIB * size_cases.MIB}", "env", "MIMALLOC_ARENA_RESERVE=32MiB"]
CONFIG = '[[limits]]\nkey = "probe"\nrate = "1/day"\ncapacity = 1000000\n'
# These timeouts leave room for a debug build on a busy machine.
CASE_SECONDS = 8
STORED_CASE_SECONDS = 120
PROBE_SECONDS = 4
NAME_WIDTH = 52
STORED_CASES = [*stored_cases.cases(), *stored_load_cases.CASES]
GROUPS: list[tuple[str, Store, float, list[tuple[str, size_cases.Case]]]] = [
    ("Sizes", "files", CASE_SECONDS, [*size_cases.cases(), *lease_cases.cases()]),
    ("Bounds", "files", CASE_SECONDS, max_flag_cases.CASES),
    ("Stored jobs in a file", "files", STORED_CASE_SECONDS, STORED_CASES),
    ("Stored jobs in Redis", "Redis", STORED_CASE_SECONDS, STORED_CASES),
]


async def run_with_probe(case: size_cases.Case, server: Server, seconds: float) -> str:
    async with server.channel() as channel:

        async def probe() -> float:
            start = time.monotonic()
            call = PacelineStub(channel).TryConsume(take("probe"), timeout=PROBE_SECONDS)
            expect((await call).allowed, "the probe is served")
            return time.monotonic() - start

        await probe()
        start, slowest = time.monotonic(), 0.0
        running = asyncio.create_task(asyncio.wait_for(case(server), seconds))
        try:
            while not running.done():
                slowest = max(slowest, await probe())
                await asyncio.wait([running], timeout=0.005)
        finally:
            running.cancel()
        outcome, took = running.result(), time.monotonic() - start
        slowest = max(slowest, await probe())
    return f"{took * 1000:6.0f} {slowest * 1000:9.0f} {server.mebibytes('VmHWM'):8.0f}  {outcome}"


@asynccontextmanager
async def capped_server(binary: str, name: str, store: Store) -> AsyncIterator[Server]:
    """Runs the server for a case. Any flags in the case's name are passed to it."""
    # With one thread, anything that blocks the server also delays the probe.
    flags = ["--threads=1", *(word for word in name.split() if word.startswith("--"))]
    async with AsyncExitStack() as stack:
        if store == "Redis":
            flags += (await stack.enter_async_context(run_redis())).server_flags()
        else:
            flags += FILE_FLAGS
        yield await stack.enter_async_context(serve(binary, CONFIG, flags, CAPPED))


async def main(binary: str) -> int:
    print(f"Each server may map {CAP_MIB} MiB of data. Times are in ms.")
    passed: list[bool] = []
    for title, store, seconds, cases in GROUPS:
        print(f"\n{title:{NAME_WIDTH}} {'took':>6} {'probe':>9} {'peak MiB':>8}  outcome")
        for name, case in cases:
            try:
                async with capped_server(binary, name, store) as server:
                    print(f"{name:{NAME_WIDTH}} {await run_with_probe(case, server, seconds)}")
                passed.append(True)
            except Exception as error:
                print(f"{name:{NAME_WIDTH}} FAILED: {error!r}")
                passed.append(False)
    print(f"{sum(passed)} of {len(passed)} cases passed.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(asyncio.run(main(sys.argv[1])))
