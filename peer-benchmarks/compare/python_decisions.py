"""Makes decisions from Python for a few seconds, and prints how many it made a second.

`python_decisions.py LIBRARY ADDRESS COROUTINES`, where LIBRARY is `paceline` or `limits`. With zero
coroutines it makes blocking calls, one at a time. Every call is on one key, and is allowed.
"""

import asyncio
import sys
import time
from collections.abc import Awaitable, Callable
from functools import partial

import limits
import limits.aio.storage
import limits.aio.strategies
import paceline
import redis.utils

WARM_UP_SECONDS, SECONDS = 0.5, 3
COUNT = 10**9


def call_for(seconds: float, decide: Callable[[], object]) -> int:
    calls, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        if not decide():
            raise AssertionError("a call was refused")
        calls += 1
    return calls


async def await_for(seconds: float, decide: Callable[[], Awaitable[object]]) -> int:
    calls, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        if not await decide():
            raise AssertionError("a call was refused")
        calls += 1
    return calls


def blocking(decide: Callable[[], object]) -> tuple[int, int]:
    """Returns the numbers of calls in the warm-up and in the measured time."""
    return call_for(WARM_UP_SECONDS, decide), call_for(SECONDS, decide)


async def concurrent(decide: Callable[[], Awaitable[object]], coroutines: int) -> tuple[int, int]:
    async def gather(seconds: float) -> int:
        return sum(await asyncio.gather(*(await_for(seconds, decide) for _ in range(coroutines))))

    return await gather(WARM_UP_SECONDS), await gather(SECONDS)


def with_paceline(address: str, coroutines: int, key: str) -> tuple[int, int, float]:
    """Returns the two numbers of calls, and what the server says is left."""
    client, claim = paceline.Client(address), paceline.Claim(key, f"{COUNT}/day fixed")
    if coroutines:
        decide = partial(paceline.AsyncClient(address).try_consume, claim)
        calls = asyncio.run(concurrent(decide, coroutines))
    else:
        calls = blocking(partial(client.try_consume, claim))
    return *calls, client.try_consume(paceline.Claim(key, claim.limit, tokens=0)).buckets[
        0
    ].remaining


def with_limits(address: str, coroutines: int, key: str) -> tuple[int, int, float]:
    if not redis.utils.HIREDIS_AVAILABLE:
        raise AssertionError("redis-py is not using hiredis")
    url, limit = f"redis://{address}", limits.RateLimitItemPerDay(COUNT)
    limiter = limits.strategies.FixedWindowRateLimiter(limits.storage.RedisStorage(url))
    if coroutines:
        storage = limits.aio.storage.RedisStorage(f"async+{url}", implementation="redispy")
        decide = partial(limits.aio.strategies.FixedWindowRateLimiter(storage).hit, limit, key)
        calls = asyncio.run(concurrent(decide, coroutines))
    else:
        calls = blocking(partial(limiter.hit, limit, key))
    return *calls, limiter.get_window_stats(limit, key).remaining


def main(library: str, address: str, coroutines: str) -> None:
    measure = {"paceline": with_paceline, "limits": with_limits}[library]
    warm_up, measured, remaining = measure(address, int(coroutines), f"key-{time.time_ns()}")
    if COUNT - remaining != warm_up + measured:
        raise AssertionError("the balance does not show every decision")
    print(measured / SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
