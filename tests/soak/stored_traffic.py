"""The soak's stored jobs. Each round runs one on the workers of stream_traffic.py."""

import asyncio
import random

from paceline.v1 import paceline_pb2 as pb
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub

from .assertions import expect, expect_error, wait_until
from .messages import unique
from .server import Server
from .stream_traffic import HANDLER, expect_echoed, job_request

# This is short, so that abandoned jobs expire all through the run.
RETENTION_SECONDS = 5


async def whole_job(server: Server) -> None:
    """Submits a job in two overlapping calls, may stop and resume it, reads it and deletes it."""
    job_id, request = unique("job"), job_request(HANDLER, random.randint(2, 200))
    items, half, is_ordered = request.items, len(request.items) // 2, request.job.ordered
    async with server.channel() as channel:
        stub = StoredJobsStub(channel)
        await stub.SubmitJob(
            stored.SubmitJobRequest(id=job_id, job=request.job, items=items[:half], more=True)
        )
        if random.random() < 0.3:
            job = (await stub.StopJob(stored.StopJobRequest(id=job_id))).job
            expect(job.state == stored.JOB_STATE_STOPPED, "the job stops", job)
            await stub.ResumeJob(stored.ResumeJobRequest(id=job_id, retry_failed=True))
        await stub.SubmitJob(
            stored.SubmitJobRequest(id=job_id, offset=half - 1, items=items[half - 1 :])
        )

        # The first reader leaves early, and the second goes on from its cursor.
        read = stored.ReadResultsRequest(id=job_id, follow=True, ordered=is_ordered)
        results: list[pb.ItemResult] = []
        async for message in (call := stub.ReadResults(read)):
            results += message.results
            read.cursor = message.cursor
            if results:
                break
        call.cancel()
        results += [
            result async for message in stub.ReadResults(read) for result in message.results
        ]
        expect_echoed(items, results if is_ordered else sorted(results, key=lambda one: one.index))

        await stub.DeleteJob(stored.DeleteJobRequest(id=job_id))
        await expect_error(stub.GetJob(stored.GetJobRequest(id=job_id)), "NO_SUCH_JOB")


async def abandoned_job(server: Server) -> None:
    """Leaves a job that is stopped, timed out or waiting for input, with a reader still on it."""
    ending = random.choice(["stopped", "timed out", "no input"])
    request = job_request(unique("nobody"), 0 if ending == "no input" else 20)
    if ending == "timed out":
        request.job.timeout.FromMilliseconds(100)
    async with server.channel() as channel:
        stub = StoredJobsStub(channel)
        submit = stored.SubmitJobRequest(job=request.job, items=request.items, more=True)
        job_id = (await stub.SubmitJob(submit)).job.id
        await stub.ReadResults(stored.ReadResultsRequest(id=job_id, follow=True)).read()
        if ending == "stopped":
            await stub.StopJob(stored.StopJobRequest(id=job_id))
        page = await stub.ListStoredJobs(stored.ListStoredJobsRequest())
        expect(job_id in (job.id for job in page.jobs), "a new job is on the first page")
    await asyncio.sleep(0.1)


async def await_none_left(server: Server) -> None:
    async def is_empty() -> bool:
        async with server.channel() as channel:
            page = await StoredJobsStub(channel).ListStoredJobs(stored.ListStoredJobsRequest())
        return not page.jobs

    await wait_until(is_empty, "every stored job is deleted or expires")
