"""The bridge between native operations and event loops."""

import asyncio
import gc
import os

import pytest
import uvloop
from paceline import Claim, Rejected
from support import eventually

DAILY = Claim("k", "1/day")


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_concurrent_calls_each_get_their_own_answer(async_client, run):
    async def main():
        claims = [Claim(f"k{n}", None if n % 10 == 0 else 1) for n in range(3000)]
        calls = map(async_client.try_consume, claims)
        return await asyncio.gather(*calls, return_exceptions=True)

    for n, answer in enumerate(run(main())):
        assert isinstance(answer, Rejected) if n % 10 == 0 else answer.buckets[0].key == f"k{n}"


def test_a_cancelled_acquire_leaves_the_queue(server, async_client):
    async def main():
        await async_client.acquire(DAILY)
        task = asyncio.create_task(async_client.acquire(DAILY))
        await asyncio.to_thread(eventually, lambda: server.metric("waiters") == 1)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        await asyncio.to_thread(eventually, lambda: server.metric("waiters") == 0)

    asyncio.run(main())


def test_closed_loops_leave_no_descriptors(async_client):
    def descriptors():
        gc.collect()
        return len(os.listdir("/dev/fd"))

    asyncio.run(async_client.try_consume(DAILY))
    before = descriptors()
    for _ in range(100):
        asyncio.run(async_client.try_consume(DAILY))
    eventually(lambda: descriptors() <= before)


def test_a_waiter_on_an_abandoned_loop_leaves_the_queue(server, async_client):
    loop = asyncio.new_event_loop()
    loop.run_until_complete(async_client.acquire(DAILY))
    task = loop.create_task(async_client.acquire(DAILY))
    loop.run_until_complete(asyncio.sleep(0))
    eventually(lambda: server.metric("waiters") == 1)
    loop.close()
    del task
    gc.collect()
    eventually(lambda: server.metric("waiters") == 0)
