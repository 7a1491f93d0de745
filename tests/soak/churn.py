"""Runs all of the traffic at once, first as a warm-up and then in full, and checks for leaks."""

import asyncio
import random
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from . import lease_traffic, resource_usage, stored_traffic, stream_traffic, unary_traffic
from .assertions import TIMEOUT, expect
from .deployments import Deployment, on_files, on_redis
from .server import Server

Round = Callable[[Server], Awaitable[None]]

CALLERS: list[Round] = [
    unary_traffic.keys,
    unary_traffic.one_bucket,
    *[unary_traffic.waiters] * 2,
    unary_traffic.envoy,
    unary_traffic.http,
    unary_traffic.operator,
    unary_traffic.reloads,
    unary_traffic.broken_connections,
    *[stream_traffic.whole_job] * 3,
    stream_traffic.broken_job,
    lease_traffic.held,
    lease_traffic.abandoned,
    *[stored_traffic.whole_job] * 2,
    stored_traffic.abandoned_job,
]
WORKERS: list[Round] = [*[stream_traffic.worker] * 5, stream_traffic.killed_worker]
# The seconds between rounds. The gap steadies the load, and keeps closed connections from using up
# the local ports.
ROUND_GAP = 0.05


async def load(
    deployment: Deployment, seconds: float, rounds: Counter[str]
) -> list[resource_usage.Sample]:
    async def repeat(one_round: Round, stop: asyncio.Event) -> None:
        name = f"{one_round.__module__.removeprefix('soak.')}.{one_round.__name__}"
        while not stop.is_set():
            try:
                await asyncio.wait_for(one_round(random.choice(deployment.servers)), 2 * TIMEOUT)
            except Exception as error:
                error.add_note(f"in a round of {name}")
                raise
            rounds[name] += 1
            await asyncio.sleep(ROUND_GAP)

    samples, start = [], time.monotonic()
    time_is_up, jobs_are_over = asyncio.Event(), asyncio.Event()
    async with asyncio.TaskGroup() as group:
        callers = [group.create_task(repeat(one, time_is_up)) for one in CALLERS]
        for one in WORKERS:
            group.create_task(repeat(one, jobs_are_over))
        while time.monotonic() - start < seconds:
            await asyncio.sleep(0.5)
            samples.append(await resource_usage.sample(deployment))
            if len(samples) % max(10, seconds // 10) == 0:
                resource_usage.show(f"{time.monotonic() - start:.0f}", samples[-1])
        time_is_up.set()
        await asyncio.wait(callers)
        jobs_are_over.set()
    return samples


async def soak(deployment: Deployment, seconds: float) -> Counter[str]:
    """Returns the servers' counters, each summed by its last label."""
    rounds = Counter[str]()

    async def await_idle() -> resource_usage.Sample:
        await stored_traffic.await_none_left(deployment.servers[0])
        return await resource_usage.await_idle(idle, deployment)

    resource_usage.show_heading()
    resource_usage.show("idle", idle := await resource_usage.idle_sample(deployment))
    # Tables and pools keep their size, so idle memory is first measured after a warm-up.
    await load(deployment, max(15, seconds / 10), rounds)
    resource_usage.show("warm", warm := await await_idle())
    samples = await load(deployment, seconds, rounds)
    resource_usage.show("idle", last := await await_idle())

    print("Rounds:", ", ".join(f"{count} {name}" for name, count in sorted(rounds.items())))
    totals = Counter[str]()
    for name, value in (await resource_usage.sample(deployment)).items():
        if "_total{" in name and value:
            totals[f"{name.split('_total')[0]} {name.split(chr(34))[-2]}"] += int(value)
    print("Counted:", ", ".join(f"{count} {name}" for name, count in totals.items()))
    expect(totals["attempts worker_lost"], "workers were lost while running tasks")
    resource_usage.expect_steady(samples)
    for name in resource_usage.SIZES:
        resource_usage.expect_no_growth(name, warm[name], last[name], "when idle")
    return totals


async def main(binary: str, seconds: int) -> None:
    flags = ["--threads=2", f"--job-retention={stored_traffic.RETENTION_SECONDS}"]
    print("One server, with a state file and a job store's file:")
    async with on_files(binary, unary_traffic.config(), flags) as deployment:
        totals = await soak(deployment, seconds / 2)
        expect(totals["state_saves succeeded"], "the state file was saved")
    print("Two replicas, with Redis, TLS and tokens:")
    async with on_redis(binary, unary_traffic.config(), flags) as deployment:
        await soak(deployment, seconds / 2)
    print("The soak passed.")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
