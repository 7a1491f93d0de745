"""Measures the Python package, against the libraries that a Python program would use instead."""

import os
import sys
from collections.abc import Iterator

from .measurement import Measurement
from .processes import paceline, redis, run


def run_python(module: str, *arguments: object) -> float:
    """Runs a module of this folder on the optimised package, and returns the figure it prints."""
    path = f"peer-benchmarks:{os.environ['PACELINE_PACKAGE']}"
    return float(run(sys.executable, "-m", f"compare.{module}", *arguments, PYTHONPATH=path))


def decisions() -> Iterator[Measurement]:
    rows = [("one call at a time", 0, 1, "limits"), ("64 coroutines", 64, 8, "limits.aio")]
    with paceline() as server, redis() as store:
        for how, coroutines, goal, against in rows:
            theirs = run_python("python_decisions", "limits", f"127.0.0.1:{store.port}", coroutines)
            ours = run_python("python_decisions", "paceline", server.address, coroutines)
            what = f"From Python, {how}: decisions a second"
            yield Measurement(what, ours, goal, f"{against} on Redis", theirs)


def measure() -> Iterator[Measurement]:
    yield from decisions()
