"""Measures `paceline run` against xargs and GNU parallel, each starting `true` once for a line."""

import time
from collections.abc import Iterator

from .measurement import Measurement
from .processes import PACELINE, run

ITEMS = 5000
# GNU parallel is several times slower, so it gets fewer.
PARALLEL_ITEMS = 1000


def commands_a_second(items: int, *command: object) -> float:
    """The time includes the tool's start-up. Each tool exits with 0 only if every command did."""
    lines = "".join(f"{number}\n" for number in range(items))
    start = time.monotonic()
    run(*command, stdin=lines)
    return items / (time.monotonic() - start)


def measure() -> Iterator[Measurement]:
    for slots in (2, 8):
        # `true` is slower with an argument, so -I and -N0 keep the others from adding one.
        xargs = commands_a_second(ITEMS, "xargs", "-P", slots, "-I{}", "true")
        ours = commands_a_second(ITEMS, PACELINE, "run", "--slots", slots, "--", "true")
        parallel = commands_a_second(PARALLEL_ITEMS, "parallel", "-j", slots, "-N0", "true")
        what = f"`run -- true`, {slots} at once: commands a second"
        yield Measurement(what, ours, 1, "`xargs -P`", xargs)
        yield Measurement(f"The same {slots}, beside GNU parallel", ours, 1, "parallel", parallel)
