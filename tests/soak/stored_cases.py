"""Cases that exceed each size of a stored job's calls. Each describes the outcome."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.paceline_pb2_grpc import PacelineStub
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub

from .assertions import expect
from .messages import register
from .server import Server
from .size_cases import CLAIM, LONG, MIB, PAYLOAD, Case, InvalidRequest, invalid

JOB_ID = "j"
SPEC = pb.JobSpec(handler="h")
LARGEST_PAGE = 1000


def requests() -> Iterator[InvalidRequest]:
    private = pb.JobSpec(handler="h", pairing_token=bytes(16))
    for name, submit, word in [
        ("job's id", stored.SubmitJobRequest(id="x" * 129, job=SPEC), "128"),
        ("job's id of 15 MiB", stored.SubmitJobRequest(id="x" * 15 * MIB, job=SPEC), "128"),
        ("submit's message", stored.SubmitJobRequest(id="x" * 16 * MIB), str(16 * MIB)),
        ("pairing token", stored.SubmitJobRequest(job=private), "pairing_token"),
        ("offset", stored.SubmitJobRequest(id=JOB_ID, offset=2**64 - 1, items=[{}] * 2), "offset"),
    ]:
        yield name, "SubmitJob", submit, word
    yield "id to get", "GetJob", stored.GetJobRequest(id="x" * 3 * MIB), "128"
    yield "cursor", "ReadResults", stored.ReadResultsRequest(id=JOB_ID, cursor="9" * MIB), "cursor"
    page = stored.ListStoredJobsRequest(page_token="9" * MIB)
    yield "page token", "ListStoredJobs", page, "page_token"


@asynccontextmanager
async def echo_worker(channel: grpc.aio.Channel) -> AsyncIterator[None]:
    async def work() -> None:
        call = PacelineStub(channel).Work()
        await call.write(register(SPEC.handler))
        async for message in call:
            for task in message.tasks:
                answer = pb.TaskResult(task_id=task.task_id, value=task.payload)
                await call.write(pb.WorkRequest(results=[answer]))

    async with asyncio.TaskGroup() as group:
        working = group.create_task(work())
        yield
        working.cancel()


async def with_a_job(case: Case, server: Server) -> str:
    async with server.channel() as channel:
        request = stored.SubmitJobRequest(id=JOB_ID, job=SPEC, more=True)
        await StoredJobsStub(channel).SubmitJob(request)
    return await case(server)


async def invalid_items(server: Server) -> str:
    items = [pb.Item(id=LONG), pb.Item(claims=[CLAIM] * 33), pb.Item(payload=PAYLOAD)]
    items.append(pb.Item(id="x" * 8 * MIB))
    async with server.channel() as channel, echo_worker(channel):
        stub = StoredJobsStub(channel)
        await stub.SubmitJob(stored.SubmitJobRequest(id=JOB_ID, job=SPEC, items=items))
        call = stub.ReadResults(stored.ReadResultsRequest(id=JOB_ID, follow=True))
        kinds = [result.error.kind async for message in call for result in message.results]
    expect(kinds == [pb.ERROR_KIND_INVALID] * len(items), "each item is invalid", kinds)
    return "each gets an INVALID result"


async def pages(jobs: int, spec: pb.JobSpec, server: Server) -> str:
    """Asks for every job in one page. The client would reject a response of over 4 MiB."""
    async with server.channel() as channel:
        stub = StoredJobsStub(channel)
        submit = stored.SubmitJobRequest(job=spec)
        for _ in range(jobs // 10):
            await asyncio.gather(*(stub.SubmitJob(submit) for _ in range(10)))
        request, sizes = stored.ListStoredJobsRequest(page_size=2**32 - 1), list[int]()
        while not sizes or request.page_token:
            page = await stub.ListStoredJobs(request)
            sizes.append(len(page.jobs))
            request.page_token = page.next_page_token
    expect(sum(sizes) == jobs and max(sizes) <= LARGEST_PAGE, "the pages have every job", sizes)
    return f"{len(sizes)} pages of at most {max(sizes)} jobs"


def cases() -> Iterator[tuple[str, Case]]:
    for name, method, request, word in requests():
        yield name, partial(with_a_job, partial(invalid, f"StoredJobs/{method}", request, word))
    yield "items' ids, claims and payload", invalid_items
    yield "page of jobs", partial(pages, LARGEST_PAGE + 10, SPEC)
    largest = pb.JobSpec(handler="h", retry=pb.RetryPolicy(on=["e" * 1024] * 1024))
    yield "page of jobs with specs of 1 MiB", partial(pages, 300, largest)
