"""Measures no-op items against BullMQ, with the caller and the worker in separate processes."""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from .measurement import Measurement
from .processes import Paceline, background, paceline, redis, run, wait_until

BULLMQ = "peer-benchmarks/bullmq/echo.js"
PYTHON_ITEMS = 400_000


def bullmq(synced_in: Path | None = None) -> float:
    with redis(synced_in) as store, background("node", BULLMQ, store.port, "work"):
        run("node", BULLMQ, store.port, 2000)
        return float(run("node", BULLMQ, store.port, 20_000))


def from_python(server: Paceline) -> float:
    echo = [sys.executable, "-m", "compare.grpcio_echo", server.address]
    path = {"PYTHONPATH": "peer-benchmarks:examples/python"}
    with background(*echo, "work", port=0, **path):
        return float(run(*echo, PYTHON_ITEMS, **path))


def from_the_examples(server: Paceline) -> float:
    """The rate includes Python's start-up, and an asyncio task and a line of JSON for each item."""
    at = {"PACELINE_SERVER": server.address, "PYTHONPATH": os.environ["PACELINE_PACKAGE"]}
    with background(sys.executable, "examples/python/worker.py", port=0, **at):
        wait_until("the worker", lambda: server.metric("slots") > 0)
        lines, start = "a\n" * PYTHON_ITEMS, time.monotonic()
        printed = run(sys.executable, "examples/python/map.py", "upper", stdin=lines, **at)
        seconds = time.monotonic() - start
    if printed.count('"value": "A"') != PYTHON_ITEMS:
        raise AssertionError("an item has no value")
    return PYTHON_ITEMS / seconds


def measure() -> Iterator[Measurement]:
    theirs = bullmq()
    with paceline() as server:
        examples, python = from_the_examples(server), from_python(server)
        with server.start_worker():
            rust = server.bench("map --items 2000000 --workers 0")["items_per_second"]
            item = server.bench("item --items 10000 --workers 0")["p50_us"]
            unary = server.bench("decisions --in-flight 1 --duration 2")["p50_us"]
    yield Measurement("MapJobs from Rust: items a second", rust, 60, "BullMQ", theirs)
    yield Measurement("MapJobs from Python: items a second", python, 10, "BullMQ", theirs)
    yield Measurement("The Python examples: items a second", examples, None, "BullMQ", theirs)
    yield Measurement("A job of one item: median µs", item, 4, "a unary call", unary, is_cost=True)
