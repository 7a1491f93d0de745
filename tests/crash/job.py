"""One job's life: it is submitted, steered and read at once, then read again and deleted."""

import asyncio
import random
from contextlib import nullcontext

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub
from soak.assertions import expect, expect_error, has_reason

from .group import Group, Phase, Replica
from .ledger import Ledger, Run
from .reader import Reader
from .submitter import Submitter
from .worker import HANDLER

# Kills must never use this up, or an item would get a result that no worker gave.
MAX_WORKER_LOSSES = 1_000_000


class Job:
    def __init__(self, group: Group, job_id: str, rng: random.Random) -> None:
        items = [
            pb.Item(id=str(index), payload=pb.Payload(text=rng.randbytes(size).hex()))
            for index, size in enumerate(rng.choices([4, 40, 1000], k=rng.randint(1, 150)))
        ]
        self.ledger = Ledger(job_id, items)
        self._id = job_id
        self._group = group
        self._rng = rng
        self._is_settled = asyncio.Event()
        self._results: list[Run] = []

    async def finish(self) -> None:
        """Runs the job to its end, and checks that its readers missed nothing on the way."""
        spec = pb.JobSpec(
            handler=HANDLER,
            window=self._rng.choice([0, 16]),
            concurrency=self._rng.choice([0, 8]),
            max_worker_losses=MAX_WORKER_LOSSES,
        )
        submitter = Submitter(self._group, self.ledger, spec, self._rng)
        async with asyncio.TaskGroup() as tasks:
            submitting = tasks.create_task(submitter.submit_all())
            await submitter.has_created.wait()
            readers = [tasks.create_task(self._read(is_ordered)) for is_ordered in (False, True)]
            await self._steer()
            await submitting
            self._is_settled.set()
        self._results = await self._read(is_ordered=False)
        self.ledger.expect_final(self._results)
        for reader in readers:
            missed = set(self._results) - set(reader.result())
            expect(not missed, "a cursor misses nothing", missed)

    async def read_again_and_delete(self) -> None:
        """Checks that the kills since the job finished have changed nothing."""
        job = await self._group.resending(self._status)
        failed = sum(run.has_failed for run in self._results)
        seen = job.state, job.progress.succeeded, job.progress.failed
        due = stored.JOB_STATE_DONE, len(self._results) - failed, failed
        expect(seen == due, "a finished job's status counts its results", (job, due))
        expect(await self._read(is_ordered=True) == self._results, "its results are the same")

        request = stored.DeleteJobRequest(id=self._id)

        async def delete(replica: Replica, channel: grpc.aio.Channel) -> None:
            try:
                with replica.during(Phase.STEERING):
                    await StoredJobsStub(channel).DeleteJob(request)
            except grpc.aio.AioRpcError as error:
                # An earlier attempt may have deleted it just before a kill.
                if not has_reason(error, "NO_SUCH_JOB"):
                    raise

        await self._group.resending(delete)
        await expect_error(self._group.resending(self._status), "NO_SUCH_JOB")

    async def _read(self, is_ordered: bool) -> list[Run]:
        reader = Reader(self._group, self.ledger, is_ordered=is_ordered)
        return await reader.read_all(self._is_settled)

    async def _steer(self) -> None:
        for _ in range(self._rng.choice([0, 1, 3])):
            await asyncio.sleep(self._rng.uniform(0, 0.3))
            if self._rng.random() < 0.7:
                await self._stop()
            retry_failed = self._rng.random() < 0.5
            request = stored.ResumeJobRequest(id=self._id, retry_failed=retry_failed)
            with self.ledger.retrying_failures() if retry_failed else nullcontext():
                await self._change(request)
            job = await self._group.resending(self._status)
            expect(job.state != stored.JOB_STATE_STOPPED, "a resume is not lost", job)

    async def _stop(self) -> None:
        job = await self._change(stored.StopJobRequest(id=self._id))
        expect(job.state != stored.JOB_STATE_RUNNING, "the job stops", job)
        await asyncio.sleep(self._rng.uniform(0.05, 0.2))
        job = await self._group.resending(self._status)
        expect(job.state != stored.JOB_STATE_RUNNING, "a stop is not lost", job)

    async def _change(
        self, request: stored.StopJobRequest | stored.ResumeJobRequest
    ) -> stored.StoredJob:
        async def attempt(replica: Replica, channel: grpc.aio.Channel) -> stored.StoredJob:
            stub = StoredJobsStub(channel)
            with replica.during(Phase.STEERING):
                if isinstance(request, stored.StopJobRequest):
                    return (await stub.StopJob(request)).job
                return (await stub.ResumeJob(request)).job

        return await self._group.resending(attempt)

    async def _status(self, _: Replica, channel: grpc.aio.Channel) -> stored.StoredJob:
        return (await StoredJobsStub(channel).GetJob(stored.GetJobRequest(id=self._id))).job
