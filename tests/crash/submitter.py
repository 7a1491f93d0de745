"""Submits a job's items in overlapping calls, with the checks of rules S1 and S2."""

import asyncio
import random

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub
from soak.assertions import expect, expect_error

from .group import Group, Phase, Replica
from .ledger import Ledger


class Submitter:
    def __init__(self, group: Group, ledger: Ledger, spec: pb.JobSpec, rng: random.Random) -> None:
        self.has_created = asyncio.Event()
        self._group = group
        self._ledger = ledger
        self._spec = spec
        self._rng = rng
        self._sent = 0
        self._acknowledged = 0

    async def submit_all(self) -> None:
        while self._acknowledged < len(self._ledger.items):
            await self._group.resending(self._submit_some)
            await asyncio.sleep(self._rng.uniform(0, 0.1))

    async def _submit_some(self, replica: Replica, channel: grpc.aio.Channel) -> None:
        stub, items = StoredJobsStub(channel), self._ledger.items
        if self.has_created.is_set():
            # This comes first, because sending items again would hide their loss.
            job = (await stub.GetJob(stored.GetJobRequest(id=self._ledger.job_id))).job
            self._expect_stored(job)
            if self._rng.random() < 0.1:
                await self._clash(channel)

        start = max(0, self._acknowledged - self._rng.choice([0, 0, 1, 30]))
        end = min(len(items), self._acknowledged + self._rng.randint(1, 30))
        request = self._request(start, items[start:end], more=end < len(items))
        self._sent = max(self._sent, end)
        with replica.during(Phase.SUBMITTING):
            job = (await stub.SubmitJob(request)).job
        self._acknowledged = end
        self._expect_stored(job)
        expect(request.more or job.progress.input_complete, "the input is complete", job)
        self.has_created.set()

    async def _clash(self, channel: grpc.aio.Channel) -> None:
        other = pb.Item(payload=pb.Payload(text="another item"))
        request = self._request(self._rng.randrange(self._acknowledged), [other], more=True)
        await expect_error(StoredJobsStub(channel).SubmitJob(request), "JOB_EXISTS")

    def _request(self, offset: int, items: list[pb.Item], *, more: bool) -> stored.SubmitJobRequest:
        return stored.SubmitJobRequest(
            id=self._ledger.job_id, job=self._spec, offset=offset, items=items, more=more
        )

    def _expect_stored(self, job: stored.StoredJob) -> None:
        counts = self._acknowledged, job.progress.received, self._sent
        expect(counts[0] <= counts[1], "no acknowledged item is lost", counts)
        expect(counts[1] <= counts[2], "no item is stored twice", counts)
