"""Cases in which stored jobs and their readers would need more than the cap on memory."""

import asyncio
from contextlib import AsyncExitStack
from functools import partial

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub

from .assertions import expect, expect_error
from .max_flag_cases import BOUND, BYTE_BOUND
from .server import Server
from .size_cases import MIB, Case
from .stored_cases import JOB_ID, SPEC, echo_worker

MEBIBYTE_ITEM = pb.Item(payload=pb.Payload(data=bytes(MIB)))
READERS = 300


async def submit(channel: grpc.aio.Channel, job_id: str, mebibytes: int, each: int = 4) -> None:
    """Submits a whole job of items of 1 MiB, with `each` of them in a call."""
    for offset in range(0, mebibytes, each):
        items, more = [MEBIBYTE_ITEM] * each, offset + each < mebibytes
        request = stored.SubmitJobRequest(
            id=job_id, job=SPEC, offset=offset, items=items, more=more
        )
        job = (await StoredJobsStub(channel).SubmitJob(request)).job
        expect(job.progress.received == offset + each, "the items are stored", job)


async def count_values(channel: grpc.aio.Channel, job_id: str, *, ordered: bool = False) -> int:
    request = stored.ReadResultsRequest(id=job_id, follow=True, ordered=ordered)
    count = 0
    async for message in StoredJobsStub(channel).ReadResults(request):
        count += sum(result.HasField("value") for result in message.results)
    return count


async def empty_items(server: Server) -> str:
    """Submits as many items as fit in a message. Decoded all at once, they take gigabytes."""
    count = 8 * MIB - 100
    start = stored.SubmitJobRequest(id=JOB_ID, job=SPEC).SerializeToString()
    item = stored.SubmitJobRequest(items=[pb.Item()]).SerializeToString()
    async with server.channel() as channel:
        method = channel.unary_unary("/paceline.v1.StoredJobs/SubmitJob", bytes, bytes)
        job = stored.SubmitJobResponse.FromString(await method(start + item * count)).job
    expect(job.progress.received == count, "the items are stored", job)
    return f"{count} items are stored"


async def long_job(server: Server) -> str:
    mebibytes = 320
    async with server.channel() as channel:
        await submit(channel, JOB_ID, mebibytes)
        async with echo_worker(channel):
            counts = [await count_values(channel, JOB_ID, ordered=way) for way in (False, True)]
    expect(counts == [mebibytes] * 2, "each reader gets every result", counts)
    return f"{mebibytes} MiB are stored, run and read"


async def concurrent_submits(jobs: int, mebibytes: int, server: Server) -> str:
    """Submits every job at once, each in one call on its own connection, with no worker."""

    async def submit_one(number: int) -> None:
        async with server.channel() as channel:
            await submit(channel, str(number), mebibytes, each=mebibytes)

    await asyncio.gather(*map(submit_one, range(jobs)))
    async with server.channel() as channel, echo_worker(channel):
        counts = await asyncio.gather(*(count_values(channel, str(job)) for job in range(jobs)))
    expect(counts == [mebibytes] * jobs, "every job finishes once it has a worker", counts)
    return f"{jobs} jobs of {mebibytes} MiB are stored, run and read"


async def stalled_readers(server: Server) -> str:
    """Opens readers that take no results, and then reads the job as usual."""
    mebibytes, request = 16, stored.ReadResultsRequest(id=JOB_ID, follow=True)
    async with AsyncExitStack() as stack:
        channel = await stack.enter_async_context(server.channel())
        await submit(channel, JOB_ID, mebibytes)
        crowded = await stack.enter_async_context(server.channel(is_slow=True))
        readers = [StoredJobsStub(crowded).ReadResults(request) for _ in range(READERS)]
        await asyncio.gather(*(reader.initial_metadata() for reader in readers))
        await stack.enter_async_context(echo_worker(channel))
        expect(await count_values(channel, JOB_ID) == mebibytes, "another reader gets everything")
    return f"{READERS} of them delay neither the job nor another reader"


async def running_jobs(server: Server) -> str:
    ids, items = (
        [str(number) for number in range(3 * BOUND)],
        [pb.Item(payload=pb.Payload(text="a"))],
    )
    async with server.channel() as channel:
        for job_id in ids:
            request = stored.SubmitJobRequest(id=job_id, job=SPEC, items=items)
            await StoredJobsStub(channel).SubmitJob(request)
        running = (await server.metrics())["jobs"]
        expect(0 < running <= BOUND, "no more jobs run than the bound allows", running)
        async with echo_worker(channel):
            counts = [await count_values(channel, job_id) for job_id in ids]
    expect(counts == [1] * len(ids), "every job finishes", counts)
    return f"{running:.0f} of {len(ids)} run at first, and the others wait their turn"


async def full_store(server: Server) -> str:
    """Fills the store. Results are still stored, and a deletion makes room again."""
    async with server.channel() as channel:
        stub, mebibytes = StoredJobsStub(channel), BYTE_BOUND // MIB // 2
        await submit(channel, "first", mebibytes)
        message = await expect_error(submit(channel, "second", 4 * mebibytes), "SERVER_FULL")
        async with echo_worker(channel):
            expect(await count_values(channel, "first") == mebibytes, "results are still stored")
        for job_id in "first", "second":
            await stub.DeleteJob(stored.DeleteJobRequest(id=job_id))
        await submit(channel, "third", mebibytes)
    return message


TOTAL = f"--max-total-bytes={BYTE_BOUND}"
CASES: list[tuple[str, Case]] = [
    ("8 million empty items", empty_items),
    ("a job over the cap", long_job),
    (f"large submits, {TOTAL}", partial(concurrent_submits, 24, 15)),
    (f"many submits, {TOTAL}", partial(concurrent_submits, 300, 1)),
    (f"stalled readers, {TOTAL}", stalled_readers),
    (f"--max-running-stored-jobs={BOUND}", running_jobs),
    (f"--max-job-store-bytes={BYTE_BOUND}", full_store),
]
