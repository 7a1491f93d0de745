"""Measures the Node package, against the libraries that a Node program would use instead."""

from collections.abc import Iterator

from .jobs import bullmq
from .measurement import Measurement
from .processes import background, paceline, redis, run


def run_node(script: str, *arguments: object) -> float:
    """Runs a script of peer-benchmarks/node, and returns the figure that it prints."""
    return float(run("node", f"peer-benchmarks/node/{script}", *arguments))


def decisions() -> Iterator[Measurement]:
    rows = [("one call at a time", 1, None), ("64 in flight", 64, 1)]
    with paceline() as server, redis() as store:
        for how, in_flight, goal in rows:
            # Automatic pipelining helps ioredis under some loads, so it gets the better setting.
            theirs = max(
                run_node("decisions.js", client, store.port, in_flight)
                for client in ("ioredis", "ioredis-pipelined")
            )
            ours = run_node("decisions.js", "paceline", server.port, in_flight)
            what = f"From Node, {how}: decisions a second"
            yield Measurement(what, ours, goal, "rate-limiter-flexible on Redis", theirs)


def items() -> Measurement:
    """Both workers have 256 slots and an async handler, and are warmed up by a shorter job."""
    theirs = bullmq()
    script = "peer-benchmarks/node/echo.js"
    with paceline() as server, background("node", script, server.port, "work"):
        run_node("echo.js", server.port, 20_000)
        ours = run_node("echo.js", server.port, 500_000)
    return Measurement("From Node to a Node worker: items a second", ours, 10, "BullMQ", theirs)


def measure() -> Iterator[Measurement]:
    yield from decisions()
    yield items()
