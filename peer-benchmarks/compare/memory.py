"""Measures bytes per key, and the longest stall while the table grows, is saved and is swept."""

import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .measurement import Measurement
from .processes import Paceline, paceline, wait_until

# This leaves room for the latency probe's key under the default of --max-buckets.
MAX_KEYS = 9_999_900
LOAD = "decisions --batch 100 --in-flight 4 --duration 4m"


def bytes_per_key(keys: int, flags: str = "", seconds: float = 0) -> float:
    """Measures the memory once the load has made every key, and has gone on for `seconds`."""
    with paceline() as server:
        server.bench("decisions --batch 100 --in-flight 4 --duration 0.3")
        empty = server.resident_bytes()
        with server.start_load(f"{LOAD} --keys {keys} {flags}") as load:
            wait_until("the keys", lambda: server.metric("buckets") >= keys)
            time.sleep(seconds)
            load.process.send_signal(signal.SIGSTOP)
            time.sleep(2)
            return (server.resident_bytes() - empty) / server.metric("buckets")


def longest_stall(server: Paceline) -> float:
    """Returns the slowest call's milliseconds while the table fills, is saved, and empties."""
    saves, longest = r'state_saves_total\{outcome="succeeded"\}', 0.0

    def probe_until(is_over: Callable[[], bool]) -> None:
        nonlocal longest
        while not is_over():
            figures = server.bench("decisions --in-flight 100 --connections 2 --pace 500")
            longest = max(longest, figures["max_us"] / 1000)

    with server.start_load(f"{LOAD} --keys {MAX_KEYS}") as load:
        probe_until(lambda: server.metric("buckets") >= MAX_KEYS or load.process.poll() is not None)
        before = server.metric(saves)
        probe_until(lambda: server.metric(saves) > before or load.process.poll() is not None)
        # On SIGINT the load refunds its tokens, so the server sweeps its keys.
        load.process.send_signal(signal.SIGINT)
        probe_until(lambda: server.metric("buckets") < 1000 or load.process.poll() is not None)
        if load.process.wait() != 130:
            raise AssertionError("the load ended too soon")
    return longest


def measure() -> Iterator[Measurement]:
    yield Measurement(
        "A million keys of 16 bytes: bytes a key", bytes_per_key(10**6), 80, is_cost=True
    )
    yield Measurement("Ten million: bytes a key", bytes_per_key(MAX_KEYS), 100, is_cost=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        paceline("--state-file", Path(folder, "state")) as server,
    ):
        what = "Ten million, growing, saved and swept: longest call, ms"
        yield Measurement(what, longest_stall(server), 50, is_cost=True)
