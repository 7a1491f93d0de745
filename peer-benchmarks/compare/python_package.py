"""Measures the Python package, against the libraries that a Python program would use instead."""

import os
import sys
from collections.abc import Iterator

from .measurement import Measurement
from .processes import paceline, redis, run


def run_python(module: str, *arguments: object, python: str = sys.executable) -> float:
    """Runs a module of this folder on the optimised package, and returns the figure it prints."""
    path = f"peer-benchmarks:{os.environ['PACELINE_PACKAGE']}:target/peers/pyarallel"
    return float(run(python, "-m", f"compare.{module}", *arguments, PYTHONPATH=path))


def decisions() -> Iterator[Measurement]:
    rows = [("one call at a time", 0, 1.3, "limits"), ("64 coroutines", 64, 8, "limits.aio")]
    with paceline() as server, redis() as store:
        for how, coroutines, goal, against in rows:
            theirs = run_python("python_decisions", "limits", f"127.0.0.1:{store.port}", coroutines)
            ours = run_python("python_decisions", "paceline", server.address, coroutines)
            what = f"From Python, {how}: decisions a second"
            yield Measurement(what, ours, goal, f"{against} on Redis", theirs)


def maps() -> Iterator[Measurement]:
    python = os.environ["PYARALLEL_PYTHON"]
    theirs = run_python("python_maps", "rate", "pyarallel", python=python)
    ours = run_python("python_maps", "rate", "paceline", python=python)
    yield Measurement("A no-op async_parallel_map: items a second", ours, 1, "pyarallel", theirs)
    growth = run_python("python_maps", "growth", "paceline", python=python)
    what = "A million items through async_parallel_iter: MiB of growth"
    yield Measurement(what, growth, 5, is_cost=True)


def measure() -> Iterator[Measurement]:
    yield from decisions()
    yield from maps()
