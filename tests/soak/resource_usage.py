"""Samples the servers' memory, descriptors, tasks and gauges, and checks that they don't grow."""

import asyncio
import gc
import time
from collections import defaultdict
from statistics import median

from .assertions import TIMEOUT, expect
from .deployments import Deployment

Sample = dict[str, float]

GAUGES = ["buckets", "leases", "waiters", "jobs", "job_bytes", "workers", "slots_busy"]
COUNTS = ["descriptors", "runtime_tasks", *GAUGES]
SIZES = ["MiB", "store MiB"]
COLUMNS = [*SIZES, *COUNTS]
# Growth up to a factor plus a fixed amount counts as noise. The allocator keeps some freed pages,
# and the number of calls in flight varies.
NOISE = {
    "MiB": (1.1, 8),
    "store MiB": (1.25, 4),
    "descriptors": (1.25, 8),
    "runtime_tasks": (1.25, 30),
}


async def sample(deployment: Deployment) -> Sample:
    """Sums over the servers. "MiB" is resident memory, without the pages of the binary itself."""
    # grpcio keeps a closed channel's connection until its failed calls are collected.
    gc.collect()
    # A gauge that the store does not have, such as `buckets` with Redis, counts as zero.
    total = defaultdict(float, {"store MiB": await deployment.store_bytes() / 2**20})
    for server in deployment.servers:
        process = {"MiB": server.mebibytes("RssAnon"), "descriptors": server.descriptors()}
        for name, value in (await server.metrics() | process).items():
            total[name] += value
    return total


def show_heading() -> None:
    print(f"{'seconds':>8}", *(f"{name:>11}" for name in COLUMNS))


def show(label: str, seen: Sample) -> None:
    print(f"{label:>8}", *(f"{seen[name]:11.{int(name in SIZES)}f}" for name in COLUMNS))


async def idle_sample(deployment: Deployment) -> Sample:
    """Returns the minimum of a few samples, since a scrape or a save briefly uses resources."""
    samples = []
    for _ in range(5):
        await asyncio.sleep(0.2)
        samples.append(await sample(deployment))
    return {name: min(one[name] for one in samples) for name in COLUMNS}


async def await_idle(idle: Sample, deployment: Deployment) -> Sample:
    """Waits until every count is exactly what it was before the first call."""
    deadline = time.monotonic() + TIMEOUT
    while True:
        seen = await idle_sample(deployment)
        left = {name: seen[name] - idle[name] for name in COUNTS if seen[name] != idle[name]}
        if not left:
            return seen
        expect(time.monotonic() < deadline, "nothing is left over when idle", left)


def expect_no_growth(name: str, early: float, late: float, when: str) -> None:
    factor, amount = NOISE[name]
    allowed = early * factor + amount
    print(f"{name} {when}: {early:.1f}, then {late:.1f} (at most {allowed:.1f})")
    expect(late <= allowed, f"{name} {when} levels off")


def expect_steady(samples: list[Sample]) -> None:
    """Checks that the last quarter of the samples shows no growth over the second quarter."""
    quarter = len(samples) // 4
    for name in NOISE:
        values = [one[name] for one in samples]
        early, late = median(values[quarter : 2 * quarter]), median(values[-quarter:])
        expect_no_growth(name, early, late, "under load")
