"""A worker whose result differs on every run of an item, and which fails some of them."""

import asyncio
import random
from collections.abc import Coroutine, Mapping
from contextlib import suppress

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1.paceline_pb2_grpc import PacelineStub
from soak.assertions import expect

from .group import Phase, Replica
from .ledger import Ledger

HANDLER = "crash"
SLOTS = 32
FAILING_SHARE = 0.1
# Tasks take up to this many seconds, so that they finish out of order.
TASK_SECONDS = 0.01


async def work(ledgers: Mapping[str, Ledger], replica: Replica, channel: grpc.aio.Channel) -> None:
    """Serves one stream until it fails."""
    call = PacelineStub(channel).Work()
    answers = asyncio.Queue[pb.TaskResult]()
    background: set[asyncio.Task[None]] = set()

    def start(coroutine: Coroutine[None, None, None]) -> None:
        background.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(background.discard)

    async def send() -> None:
        # A write fails when the stream does, and the read below reports that.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            registration = pb.Registration(handlers=[HANDLER], slots=SLOTS)
            await call.write(pb.WorkRequest(registration=registration))
            while True:
                first = await answers.get()
                rest = [answers.get_nowait() for _ in range(answers.qsize())]
                await call.write(pb.WorkRequest(results=[first, *rest]))

    async def answer_soon(answer: pb.TaskResult) -> None:
        with replica.during(Phase.RUNNING):
            await asyncio.sleep(random.uniform(0, TASK_SECONDS))
        answers.put_nowait(answer)

    start(send())
    try:
        async for message in call:
            for task in message.tasks:
                expect(task.job_id in ledgers, "a deleted job never runs", task.job_id)
                fails = random.random() < FAILING_SHARE
                start(answer_soon(ledgers[task.job_id].run(task, fails)))
    finally:
        for pending in background:
            pending.cancel()
    expect(False, "a worker's stream lasts as long as its server")
