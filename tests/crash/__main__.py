"""Kills servers while stored jobs are submitted, run and read, and checks rules S1, S2 and S5."""

import argparse
import asyncio
import random
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from soak.assertions import expect
from soak.redis_server import run_redis

from .group import Group, Phase
from .job import Job
from .ledger import Ledger
from .worker import work

REDIS_REPLICAS = 3
# Each round adds a job unless this many exist for each replica. On Redis most of them wait for a
# takeover, so it takes this many to keep some running.
JOBS_PER_REPLICA = 20
# A finished job is read again and deleted this many rounds later.
KEPT_ROUNDS = 3
# After the last kill, the jobs get this many seconds. It allows for a takeover on a busy machine.
FINISH_SECONDS = 120


class CrashTest:
    def __init__(self, group: Group, rounds: int, seed: int) -> None:
        self.totals = Counter[str]()
        self._group = group
        self._rounds = rounds
        self._seed = seed
        self._round = 0
        self._round_ended = asyncio.Condition()
        self._ledgers: dict[str, Ledger] = {}

    async def run(self, replicas: int) -> None:
        rng = random.Random(self._seed)
        async with asyncio.TaskGroup() as tasks:
            workers = [
                tasks.create_task(self._group.resending(partial(work, self._ledgers), place))
                for place in range(replicas)
            ]
            jobs = []
            while self._round < self._rounds:
                if len(self._ledgers) < JOBS_PER_REPLICA * replicas:
                    jobs.append(tasks.create_task(self._run_job(f"job {self._round}")))
                await asyncio.sleep(rng.uniform(0, 0.3))
                await self._group.kill_one(rng)
                async with self._round_ended:
                    self._round += 1
                    self._round_ended.notify_all()
            await asyncio.wait(jobs, timeout=FINISH_SECONDS)
            expect(not self._ledgers, "every job finishes", list(self._ledgers))
            for worker in workers:
                worker.cancel()

    async def _run_job(self, job_id: str) -> None:
        job = Job(self._group, job_id, random.Random(f"{self._seed} {job_id}"))
        self._ledgers[job_id] = job.ledger
        try:
            await job.finish()
            due = min(self._round + KEPT_ROUNDS, self._rounds)
            async with self._round_ended:
                await self._round_ended.wait_for(lambda: self._round >= due)
            await job.read_again_and_delete()
        except Exception as error:
            error.add_note(f"in {job_id!r}, after {self._round} rounds")
            raise
        del self._ledgers[job_id]
        self.totals.update(jobs=1, items=len(job.ledger.items), runs=len(job.ledger.runs))
        self.totals["calls with retry_failed"] += job.ledger.retries_ended


async def main(binary: str, store: str, rounds: int, seed: int) -> None:
    print(f"Running {rounds} rounds with --store {store} --seed {seed}.")
    start = time.monotonic()
    async with AsyncExitStack() as stack:
        flags, replicas = ["--job-store=jobs.db"], 1
        if store == "redis":
            redis = await stack.enter_async_context(run_redis())
            flags, replicas = redis.server_flags(), REDIS_REPLICAS
        folders = [
            Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(replicas)
        ]
        group = Group(binary, ["--threads=2", *flags], folders)
        stack.push_async_callback(group.stop)
        test = CrashTest(group, rounds, seed)
        try:
            await group.start()
            await test.run(replicas)
        except Exception:
            group.show_logs()
            raise
    print("Checked:", ", ".join(f"{count} {name}" for name, count in test.totals.items()))
    print("Kills in each phase, which overlap:")
    for phase in Phase:
        print(f"{group.kills[phase]:6}  {phase.value}")
    print(f"The crash test passed in {time.monotonic() - start:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/crash-test", description=__doc__)
    parser.add_argument("binary", help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), metavar="S")
    parser.add_argument("--store", choices=["file", "redis"], default="file")
    args = parser.parse_args()
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")
    asyncio.run(main(args.binary, args.store, args.rounds, args.seed))
