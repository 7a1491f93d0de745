"""A reader that comes and goes with its cursor, and the checks of rule S5."""

import asyncio
import random

import grpc
from paceline.v1 import stored_jobs_pb2 as stored
from paceline.v1.stored_jobs_pb2_grpc import StoredJobsStub
from soak.assertions import expect, has_reason

from .group import Group, Phase, Replica
from .ledger import Ledger, Run

# The chance that a reader leaves after a message, to come back with its cursor.
LEAVING_CHANCE = 0.1


class Reader:
    def __init__(self, group: Group, ledger: Ledger, *, is_ordered: bool) -> None:
        self._group = group
        self._ledger = ledger
        self._is_ordered = is_ordered
        self._start_again()

    async def read_all(self, is_settled: asyncio.Event) -> list[Run]:
        """Returns each item's last result, once the job is done and nobody will change it."""
        while True:
            was_settled = is_settled.is_set()
            if await self._group.resending(self._read) and was_settled:
                return [self._latest[index] for index in sorted(self._latest)]
            await asyncio.sleep(0.02)

    def _start_again(self) -> None:
        self._cursor = ""
        self._latest: dict[int, Run] = {}
        self._retries_before = self._ledger.retries_ended

    async def _read(self, replica: Replica, channel: grpc.aio.Channel) -> bool:
        """Makes one call, and returns whether it followed the job until that was done."""
        request = stored.ReadResultsRequest(
            id=self._ledger.job_id,
            cursor=self._cursor,
            follow=random.random() < 0.8,
            ordered=self._is_ordered,
        )
        state = stored.JOB_STATE_UNSPECIFIED
        try:
            with replica.during(Phase.READING):
                async for message in StoredJobsStub(channel).ReadResults(request):
                    self._accept(message)
                    state = message.job.state
                    if message.results and random.random() < LEAVING_CHANCE:
                        return False
        except grpc.aio.AioRpcError as error:
            may_be_stale = self._is_ordered and self._ledger.has_retry_since(self._retries_before)
            if not (may_be_stale and has_reason(error, "INVALID_REQUEST")):
                raise
            self._start_again()
            return False
        has_ended = state in (stored.JOB_STATE_DONE, stored.JOB_STATE_STOPPED)
        expect(has_ended or not request.follow, "a follower stays while the job runs", state)
        return request.follow and state == stored.JOB_STATE_DONE

    def _accept(self, message: stored.ReadResultsResponse) -> None:
        expect(message.cursor, "every response has a cursor")
        for run in map(self._ledger.read, message.results):
            if self._is_ordered:
                due = len(self._latest)
                expect(run.index == due, "an ordered cursor misses and repeats nothing", (due, run))
            elif last := self._latest.get(run.index):
                expect(run.number > last.number, "a cursor repeats nothing", (last, run))
            self._latest[run.index] = run
        self._cursor = message.cursor
