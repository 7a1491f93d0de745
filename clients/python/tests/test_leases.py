"""The slots of `concurrent` limits, which results hold until they are released."""

import asyncio
import contextlib
import dataclasses
import gc
import subprocess
import time

import pytest
from paceline import AsyncClient, Claim, Client, _client
from support import COMMAND, TIMEOUT, eventually, is_free, output_of

SLOT = Claim("slot", "1 concurrent")


@pytest.mark.parametrize("call", [Client.acquire, Client.try_consume])
def test_a_block_holds_its_slot_until_it_ends(client, call):
    with pytest.raises(ZeroDivisionError), call(client, SLOT) as result:
        assert not is_free(client, SLOT)
        raise ZeroDivisionError
    assert is_free(client, SLOT) and not result.lost


def test_a_second_release_does_not_free_the_next_holders_slot(client):
    first = client.acquire(SLOT)
    first.release()
    with client.acquire(SLOT, max_wait=0):
        first.release()
        assert not is_free(client, SLOT)


def test_the_ways_to_release_on_an_event_loop(client, async_client):
    async def main():
        async with async_client.acquire(SLOT):
            assert not is_free(client, SLOT)
        async with await async_client.try_consume(SLOT):
            assert not is_free(client, SLOT)
        await (await async_client.acquire(SLOT, max_wait=0)).release()
        assert is_free(client, SLOT)
        with await async_client.acquire(SLOT, max_wait=0) as permit:
            assert not is_free(client, SLOT)
        eventually(lambda: is_free(client, SLOT))
        await asyncio.create_task(permit.release())

    asyncio.run(main())


@pytest.mark.parametrize("call", [Client.acquire, Client.try_consume])
def test_a_blocking_clients_result_refuses_async_with_and_frees_its_slot(client, call):
    async def main():
        result = call(client, SLOT)
        with pytest.raises(TypeError, match="use AsyncClient"):
            async with result:
                pass
        with client.acquire(SLOT, max_wait=0):
            assert not is_free(client, SLOT)

    asyncio.run(main())


@pytest.mark.filterwarnings("error:.*never awaited")
def test_an_async_clients_acquire_refuses_a_plain_with(async_client):
    with pytest.raises(TypeError, match="use `async with"), async_client.acquire(SLOT):
        pass
    gc.collect()


def test_a_decorated_generator_holds_its_slot_until_it_ends(client):
    @client.limit(SLOT)
    def look():
        yield is_free(client, SLOT)

    assert list(look()) == [False] and is_free(client, SLOT)


def test_a_decorated_object_with_an_async_call_holds_its_slot_until_it_ends(client):
    class Look:
        async def __call__(self):
            return is_free(client, SLOT)

    assert asyncio.run(client.limit(SLOT)(Look())()) is False


def test_a_result_that_is_dropped_is_released_with_a_warning(client):
    permit = client.acquire(SLOT)
    with pytest.warns(ResourceWarning, match="'slot'"):
        del permit
        gc.collect()
    client.acquire(SLOT, max_wait=10).release()


def test_closing_a_client_releases_its_slots(server, client):
    with Client(server.address) as other:
        permit = other.acquire(SLOT)
    assert is_free(client, SLOT)
    permit.release()


def test_a_permit_outlives_its_client(server, client):
    with Client(server.address).acquire(SLOT):
        gc.collect()
        assert not is_free(client, SLOT)
    assert is_free(client, SLOT)


def test_a_lease_is_renewed_while_python_holds_the_gil(client, python):
    holder = python("""
        import ctypes, paceline
        paceline._client._LEASE_TTL = 2
        with paceline.Client().acquire(paceline.Claim("slot", "1 concurrent")) as permit:
            print("held")
            ctypes.PyDLL(None).getchar()  # PyDLL keeps the GIL.
            print(permit.lost)
    """)
    assert holder.stdout.readline() == "held\n"
    time.sleep(5)
    assert not is_free(client, SLOT)
    assert output_of(holder) == "False\n"


def test_a_revoked_lease_is_lost(server, monkeypatch):
    monkeypatch.setattr(_client, "_LEASE_TTL", 2)
    with Client(server.address).acquire(SLOT) as permit:
        assert not permit.lost
        subprocess.run([*COMMAND, "reset", "slot", "--server", server.address], check=True)
        eventually(lambda: permit.lost)
    assert permit.lost


def test_a_block_ends_normally_if_the_server_is_gone(server, client):
    with client.acquire(SLOT):
        server.process.kill()
        assert server.process.wait(TIMEOUT) < 0


@pytest.mark.parametrize("call", [AsyncClient.acquire, AsyncClient.try_consume])
@pytest.mark.parametrize("steps", range(1, 5))
def test_a_call_that_is_cancelled_after_its_grant_holds_no_slot(client, async_client, call, steps):
    async def hold():
        async with await call(async_client, SLOT):
            await asyncio.Event().wait()

    async def main():
        task = asyncio.create_task(hold())
        await asyncio.sleep(0)
        # This blocks the loop, so the grant is then cancelled at each step of its delivery.
        # This only reads, because a call that took the slot could get the other one refused.
        read = dataclasses.replace(SLOT, tokens=0)
        eventually(lambda: client.try_consume(read).buckets[0].remaining == 0)
        for _ in range(steps - 1):
            await asyncio.sleep(0)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        client.acquire(SLOT, max_wait=10).release()

    asyncio.run(main())


def test_timeouts_that_race_with_grants_leak_no_slot(client, async_client):
    async def compete(number):
        for attempt in range(30):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout((number + attempt) % 20 / 2000):
                    async with async_client.acquire(SLOT):
                        await asyncio.sleep(0)

    async def main():
        await asyncio.gather(*map(compete, range(10)))

    asyncio.run(main())
    client.acquire(SLOT, max_wait=10).release()
