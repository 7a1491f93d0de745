"""The soak's jobs and workers. Each round runs one from start to end, and checks its answers."""

import asyncio
import random
from collections.abc import Sequence
from contextlib import suppress

from paceline.v1 import admin_pb2 as admin
from paceline.v1 import paceline_pb2 as pb
from paceline.v1.admin_pb2_grpc import AdminStub
from paceline.v1.paceline_pb2_grpc import PacelineStub

from .assertions import expect, expect_error
from .messages import millis, unique
from .server import Server

HANDLER = "soak"
# An item that needs this many attempts points to a bug, not to bad luck.
ATTEMPTS = 100


def job_request(handler: str, count: int) -> pb.MapJobsRequest:
    hosts = [pb.Claim(key=unique("host")) for _ in range(5)]
    items = [
        pb.Item(payload=pb.Payload(text=unique("x" * random.randint(1, 2000))), claims=[host])
        for host in random.choices(hosts, k=count)
    ]
    job = pb.JobSpec(
        handler=handler,
        ordered=random.random() < 0.5,
        window=random.choice([0, 16]),
        priority=random.randint(-1, 1),
        rate_limit=pb.Limit(rate=2000, capacity=20),
        retry=pb.RetryPolicy(attempts=ATTEMPTS, backoff=millis(2), max_delay=millis(20)),
        task_timeout=millis(1500),
        max_worker_losses=ATTEMPTS,
        max_throttles=ATTEMPTS,
    )
    return pb.MapJobsRequest(job=job, items=items)


def expect_echoed(items: Sequence[pb.Item], results: Sequence[pb.ItemResult]) -> None:
    expect(len(results) == len(items), "each item has one result", len(results))
    for index, (item, result) in enumerate(zip(items, results, strict=True)):
        expect((result.index, result.value) == (index, item.payload), "it is echoed", result)


async def whole_job(server: Server) -> None:
    request = job_request(HANDLER, random.randint(1, 200))
    async with server.channel() as channel:
        call = PacelineStub(channel).MapJobs(iter([request]))
        results = [result async for message in call for result in message.results]
    if not request.job.ordered:
        results.sort(key=lambda result: result.index)
    expect_echoed(request.items, results)


async def broken_job(server: Server) -> None:
    """Runs a job with open input until it is abandoned, cancelled, timed out or lacks a worker."""
    ending = random.choice(["abandoned", "JOB_CANCELLED", "JOB_TIMEOUT", "NO_WORKER"])
    request = job_request(unique("nobody") if ending == "NO_WORKER" else HANDLER, 50)
    if ending == "JOB_TIMEOUT":
        request.job.timeout.FromMilliseconds(100)
    if ending == "NO_WORKER":
        request.job.worker_wait.FromMilliseconds(100)
    async with server.channel() as channel:
        call = PacelineStub(channel).MapJobs()
        await call.write(request)
        async for message in call:
            await asyncio.sleep(0.05)
            if ending == "JOB_CANCELLED":
                cancel = admin.CancelJobRequest(job_id=message.progress.job_id)
                await AdminStub(channel).CancelJob(cancel)
            break

        async def read_to_end() -> None:
            async for _ in call:
                pass

        if ending != "abandoned":
            await expect_error(read_to_end(), ending)


def answer(task: pb.Task) -> pb.TaskResult:
    roll = random.random()
    if roll > 0.1:
        return pb.TaskResult(task_id=task.task_id, value=task.payload)
    error = pb.TaskError(type="Flaky", retry_after=millis(5) if roll < 0.03 else None)
    return pb.TaskResult(task_id=task.task_id, error=error)


async def worker(server: Server) -> None:
    """Runs a worker that soon drains, disconnects, or hangs until its heartbeat timeout."""
    ending = random.choice(["drains", "drains", "disconnects", "hangs"])
    registration = pb.Registration(
        handlers=[HANDLER, unique("other")],
        slots=random.randint(1, 16),
        heartbeat_timeout=millis(2000) if ending == "hangs" else None,
    )
    async with server.channel() as channel:
        call = PacelineStub(channel).Work()
        await call.write(pb.WorkRequest(registration=registration))

        async def work(is_hung: bool) -> None:
            tasks_left = random.randint(1, 200)
            async for message in call:
                tasks_left -= len(message.tasks)
                is_done = tasks_left <= 0
                if is_done and ending == "disconnects":
                    return
                if message.tasks and not is_hung:
                    results = map(answer, message.tasks)
                    await call.write(pb.WorkRequest(results=results, drain=is_done))

        # The jobs may be over before this worker has had all of its tasks.
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                await (
                    expect_error(work(True), "HEARTBEAT_MISSED")
                    if ending == "hangs"
                    else work(False)
                )


async def killed_worker(server: Server) -> None:
    process = await asyncio.create_subprocess_exec(
        *(server.binary, "worker", HANDLER, *server.client_flags(), "--", "cat"),
        stderr=asyncio.subprocess.DEVNULL,
    )
    try:
        await asyncio.sleep(random.uniform(0.2, 1))
        expect(process.returncode is None, "`paceline worker` runs until it is killed")
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
