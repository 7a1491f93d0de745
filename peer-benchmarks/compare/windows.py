"""Measures what windows cost in CPU time and memory, compared with a token bucket."""

from collections.abc import Iterator
from dataclasses import replace

from .h2load import BATCH, CAPACITY, KEY, TRY_CONSUME, Method, h2load
from .measurement import Measurement
from .memory import bytes_per_key
from .processes import SERVER_CORE, paceline
from .protobuf import field

GRANTS = r'decisions_total\{.*"granted".*\}'
FIXED = f"{CAPACITY}/hour fixed"
CALENDAR = f"{CAPACITY}/year calendar America/Los_Angeles"
# The sliding window is so short that its log is full for most of the run.
WINDOWS = {"Sliding": f"{CAPACITY}/500ms sliding", "Fixed": FIXED, "Calendar": CALENDAR}
# A pass over this many keys takes far less than 2% of a minute, so each key's log fills up.
SLIDING_KEYS = 50_000


def cpu_nanoseconds(method: Method, limit: str | None) -> float:
    """Each limit gets a new server, since a key remembers the limits that it has had."""
    with paceline(core=SERVER_CORE) as server:
        if limit is not None:
            take = field(1, field(1, KEY) + field(5, limit.encode()))
            request = field(1, take) * method.decisions if method is BATCH else take
            # A window's tokens come back during the run, so its grants are counted instead.
            method = replace(method, request=request, balance=lambda _: -server.metric(GRANTS))
        return 1e9 / h2load(server, method, 256).per_cpu_second


def decision_costs() -> Iterator[Measurement]:
    for how, method in (("TryConsume", TRY_CONSUME), ("batches of 100", BATCH)):
        for kind, limit in WINDOWS.items():
            bucket, window = cpu_nanoseconds(method, None), cpu_nanoseconds(method, limit)
            what = f"{kind} window, {how}: CPU ns a decision"
            yield Measurement(what, window, 1.3, "a token bucket", bucket, is_cost=True)


def key_sizes() -> Iterator[Measurement]:
    for kind, limit in (("fixed", FIXED), ("calendar", CALENDAR)):
        size = bytes_per_key(10**6, f"--rate '{limit}'")
        yield Measurement(f"A million {kind} windows: bytes a key", size, 100, is_cost=True)
    size = bytes_per_key(SLIDING_KEYS, f"--rate '{CAPACITY}/minute sliding'", seconds=62)
    what = f"{SLIDING_KEYS:,} sliding windows with full logs: bytes a key"
    yield Measurement(what, size, 1024, is_cost=True)
