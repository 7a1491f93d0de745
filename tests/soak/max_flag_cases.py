"""Cases that exceed each --max-* bound. Each gets a new server, and describes the outcome."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from datetime import timedelta
from functools import partial

from paceline.v1 import paceline_pb2 as pb
from paceline.v1.paceline_pb2_grpc import PacelineStub

from .assertions import expect, expect_error, wait_until
from .messages import ONE_A_DAY, register, take, take_with_spec, unique, wait_for
from .server import HOST, Server
from .size_cases import MIB, Case, error_of

BOUND = 100
BYTE_BOUND = 32 * MIB


async def buckets(server: Server) -> str:
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        requests = [take(unique("k"), ONE_A_DAY) for _ in range(10 * BOUND)]
        batch = await stub.BatchTryConsume(pb.BatchTryConsumeRequest(requests=requests))
        granted = sum(answer.response.allowed for answer in batch.answers)
        expect(granted == BOUND - 1, "every bucket but the probe's is used", granted)
        return await expect_error(stub.TryConsume(take(unique("k"), ONE_A_DAY)), "SERVER_FULL")


async def waiters(server: Server) -> str:
    request = wait_for("k", ONE_A_DAY)
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        waiting = [stub.Acquire(request) for _ in range(BOUND + 1)]
        await server.await_metric("waiters", BOUND)
        message = await expect_error(stub.Acquire(request), "SERVER_FULL")
        expect(sum(call.done() for call in waiting) <= 1, "the earlier waiters keep waiting")
        return message


async def leases(server: Server) -> str:
    requests = [take_with_spec(unique("k"), "1 concurrent", pb.Lease()) for _ in range(10 * BOUND)]
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        batch = await stub.BatchTryConsume(pb.BatchTryConsumeRequest(requests=requests))
        granted = sum(answer.response.allowed for answer in batch.answers)
        expect(granted == BOUND, "the bound is reached", granted)
        return await expect_error(stub.TryConsume(requests[-1]), "SERVER_FULL")


async def long_pause(server: Server) -> str:
    """A worker asks for a pause of a year. The item runs again, until it is out of throttles."""
    throttle = pb.TaskResult(error=pb.TaskError(retry_after=timedelta(days=365)))
    error = await error_of(pb.Item(), throttle, server)
    expect(error.kind == pb.ERROR_KIND_THROTTLED, "the pauses end", error)
    return "each pause is cut short"


async def streams_of(kind: str, server: Server) -> str:
    first = register("h") if kind == "Work" else pb.MapJobsRequest(job=pb.JobSpec(handler="h"))
    async with server.channel() as channel:
        start = channel.stream_stream(f"/paceline.v1.Paceline/{kind}", bytes, bytes)
        calls = [start() for _ in range(BOUND + 1)]

        async def begin(number: int) -> None:
            await calls[number].write(first.SerializeToString())
            await calls[number].read()

        await asyncio.gather(*map(begin, range(BOUND)))
        return await expect_error(begin(BOUND), "SERVER_FULL")


async def held_bytes(jobs: int, server: Server) -> str:
    """Jobs with no worker try to send a gibibyte each, which is over the memory cap."""
    megabyte = pb.MapJobsRequest(items=[pb.Item(payload=pb.Payload(data=bytes(MIB)))])

    async def offer() -> None:
        async with server.channel() as channel:
            call = PacelineStub(channel).MapJobs()
            await call.write(pb.MapJobsRequest(job=pb.JobSpec(handler="nobody")))
            for _ in range(1024):
                await call.write(megabyte)
        expect(False, "the input is held back")

    async with asyncio.TaskGroup() as group:
        offers = [group.create_task(offer()) for _ in range(jobs)]
        await server.await_metric("job_bytes", BYTE_BOUND)
        await asyncio.sleep(1)
        held = (await server.metrics())["job_bytes"]
        expect(held <= BYTE_BOUND + (jobs + 1) * MIB, "each job is one item over at most", held)
        for task in offers:
            task.cancel()
    return f"input is held back at {held / MIB:.0f} MiB"


async def connections(addresses: int, server: Server) -> str:
    """Opens three times the allowed connections and sends nothing. A later caller is served."""
    idle = server.descriptors()
    async with AsyncExitStack() as stack:
        for number in range(3 * BOUND):
            source = f"127.0.0.{1 + number % addresses}", 0
            _, writer = await asyncio.open_connection(HOST, server.port, local_addr=source)
            stack.callback(writer.close)
        channel = await stack.enter_async_context(server.channel())
        answer = await PacelineStub(channel).TryConsume(take("k", ONE_A_DAY))
        expect(answer.allowed, "a new caller is served")

        async def is_within_bound() -> bool:
            return server.descriptors() - idle <= BOUND

        await wait_until(is_within_bound, "the rest are closed")
        return f"{server.descriptors() - idle} of {3 * BOUND + 1} stay open, with the new caller's"


async def silent_connections(server: Server) -> str:
    async def await_close() -> None:
        reader, writer = await asyncio.open_connection(HOST, server.port)
        with closing(writer):
            await reader.read()

    await asyncio.gather(*(await_close() for _ in range(3 * BOUND)))
    return f"{3 * BOUND} connections that send nothing are closed"


async def old_connection(server: Server) -> str:
    """Waits for a token for several times the age at which connections are replaced."""
    request = wait_for("k", pb.Limit(rate=1))
    async with server.channel() as channel:
        for _ in range(3):
            await PacelineStub(channel).Acquire(request)
    return "waiting calls outlast the age"


async def calls_on_a_connection(server: Server) -> str:
    async with server.channel() as channel:
        stub, request = PacelineStub(channel), wait_for("k", ONE_A_DAY)
        await stub.Acquire(request)
        waiting = [stub.Acquire(request) for _ in range(3 * BOUND)]
        await server.await_metric("waiters", BOUND)
        with suppress(TimeoutError):
            await asyncio.wait_for(server.await_metric("waiters", BOUND + 1), 0.5)
            expect(False, "no more calls get in")
        expect(not any(call.done() for call in waiting), "no call fails")
    return f"the client queues {2 * BOUND} of {3 * BOUND} calls"


CASES: list[tuple[str, Case]] = [
    (f"--max-buckets={BOUND}", buckets),
    (f"--max-waiters={BOUND}", waiters),
    (f"--max-leases={BOUND}", leases),
    ("--max-pause=10ms", long_pause),
    (f"--max-jobs={BOUND}", partial(streams_of, "MapJobs")),
    (f"--max-workers={BOUND}", partial(streams_of, "Work")),
    (f"--max-job-bytes={BYTE_BOUND}", partial(held_bytes, 1)),
    (f"--max-total-bytes={BYTE_BOUND}", partial(held_bytes, 8)),
    (f"--max-connections={BOUND}", partial(connections, 8)),
    (f"--max-connections-per-address={BOUND}", partial(connections, 1)),
    ("--handshake-timeout=1s", silent_connections),
    ("--max-connection-age=300ms", old_connection),
    (f"--max-streams={BOUND}", calls_on_a_connection),
]
