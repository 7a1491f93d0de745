"""Measures stored jobs, through `paceline submit`, `paceline results` and one no-op worker."""

import json
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc

from .jobs import bullmq
from .measurement import Measurement
from .processes import ENVIRONMENT, PACELINE, Paceline, background, paceline, redis, run
from .protobuf import field

# This is the handler of `paceline bench worker`, which returns the number that it is given.
HANDLER = "bench"
RATE_ITEMS = 1_000_000
MEMORY_ITEMS = 1_000_000, 10_000_000
FINISHED_JOBS = 10_000
STARTS = 9
PROBE = "decisions --pace 2000 --duration 5 --in-flight 100 --connections 2"


@contextmanager
def disk_folder() -> Iterator[Path]:
    """Makes a folder in the checkout, since /tmp may be in memory, where a sync costs nothing."""
    with tempfile.TemporaryDirectory(dir="target") as name:
        yield Path(name).resolve()


@contextmanager
def on_sqlite() -> Iterator[Paceline]:
    with disk_folder() as folder, paceline("--job-store", folder / "jobs.db") as server:
        yield server


@contextmanager
def numbers(count: int) -> Iterator[Path]:
    """Writes an input file whose lines count from zero."""
    with disk_folder() as folder:
        with (folder / "input").open("w") as file:
            file.writelines(f"{number}\n" for number in range(count))
        yield folder / "input"


def submit(server: Paceline, file: Path, job_id: str) -> None:
    run(PACELINE, "submit", HANDLER, file, "--job", job_id, "--server", server.address)


def follow(server: Paceline, job_id: str) -> list[str]:
    return [PACELINE, "results", job_id, "--follow", "--server", server.address]


def items_a_second(server: Paceline, file: Path) -> float:
    """Times a job from the start of `submit` to the end of `results`, and then checks it."""
    with server.start_worker():
        start = time.monotonic()
        submit(server, file, "rate")
        printed = run(*follow(server, "rate"))
        seconds = time.monotonic() - start
    rows = map(json.loads, printed.splitlines())
    echoed = sorted(row["index"] for row in rows if row["value"] == str(row["index"]))
    if echoed != list(range(RATE_ITEMS)):
        raise AssertionError("an item has no value, two values, or another item's value")
    return RATE_ITEMS / seconds


def rates() -> Iterator[Measurement]:
    ours = {}
    with numbers(RATE_ITEMS) as file:
        with on_sqlite() as server:
            ours["SQLite"] = items_a_second(server, file)
        with (
            disk_folder() as folder,
            redis(synced_in=folder) as store,
            paceline(
                "--store", f"redis://127.0.0.1:{store.port}", "--job-store", "redis"
            ) as server,
        ):
            ours["Redis"] = items_a_second(server, file)
    with disk_folder() as folder:
        synced, unsaved = bullmq(synced_in=folder), bullmq()
    for name, goal in ("SQLite", 10), ("Redis", 5):
        what = f"A stored job on {name}, synced: items a second"
        yield Measurement(what, ours[name], goal, "BullMQ, synced", synced)
        what = f"The same on {name}, beside BullMQ with nothing on disk"
        yield Measurement(what, ours[name], goal, "BullMQ", unsaved)


def peak_mebibytes(items: int) -> float:
    """Returns a new server's peak resident memory, once it has stored, run and sent a job."""
    with numbers(items) as file, on_sqlite() as server, server.start_worker():
        submit(server, file, "long")
        with background(*follow(server, "long")) as reader:
            if sum('"ok":true' in line for line in reader.process.stdout or []) != items:
                raise AssertionError("an item has no value")
        return server.peak_resident_bytes() / 2**20


def memory() -> Iterator[Measurement]:
    short, long = map(peak_mebibytes, MEMORY_ITEMS)
    what = "A stored job of ten million items: the server's peak MiB"
    yield Measurement(what, long, None, "a million", short, is_cost=True)


def finish_jobs(store: Path, count: int) -> None:
    """Leaves this many finished jobs of ten items in the store, and stops the server cleanly."""
    spec, item = field(1, HANDLER.encode()), field(1, field(1, b"1"))
    with (
        paceline("--job-store", store) as server,
        server.start_worker(),
        grpc.insecure_channel(server.address) as channel,
    ):
        submit_job = channel.unary_unary("/paceline.v1.StoredJobs/SubmitJob", bytes, bytes)
        read_results = channel.unary_stream("/paceline.v1.StoredJobs/ReadResults", bytes, bytes)

        def finish(number: int) -> None:
            job_id = field(1, str(number).encode())
            submit_job(job_id + field(2, spec) + field(4, item) * 10)
            list(read_results(job_id + field(3, 1)))

        with ThreadPoolExecutor(32) as threads:
            list(threads.map(finish, range(count)))
        if server.metric(r'attempts_total\{outcome="succeeded"\}') != 10 * count:
            raise AssertionError("an item has no value")
        server.process.terminate()
        server.process.wait()


def start_milliseconds(store: Path) -> float:
    """Times a server from its launch until it has answered a call that reads the store."""
    command = [
        PACELINE,
        "serve",
        "--listen=127.0.0.1:0",
        "--log-format=json",
        f"--job-store={store}",
    ]
    start = time.monotonic()
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=ENVIRONMENT | {"RUST_LOG": "info"}, text=True
    ) as process:
        try:
            events = map(json.loads, process.stderr or [])
            address = next(event["address"] for event in events if event["message"] == "listening")
            with grpc.insecure_channel(address) as channel:
                method = "/paceline.v1.StoredJobs/ListStoredJobs"
                channel.unary_unary(method, bytes, bytes)(field(1, 1))
                return 1000 * (time.monotonic() - start)
        finally:
            process.terminate()


def start() -> Iterator[Measurement]:
    with disk_folder() as folder:
        stores = folder / "full.db", folder / "empty.db"
        for store, count in zip(stores, (FINISHED_JOBS, 0), strict=True):
            finish_jobs(store, count)
        times = [[start_milliseconds(store) for store in stores] for _ in range(STARTS)]
    full, empty = map(statistics.median, zip(*times, strict=True))
    what = "A start with 10,000 finished jobs: ms"
    yield Measurement(what, full, None, "none", empty, is_cost=True)


@contextmanager
def submitting(server: Paceline, file: Path) -> Iterator[None]:
    """Submits the file as one job after another, until the block ends."""
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.is_set():
            submit(server, file, str(time.monotonic_ns()))

    with ThreadPoolExecutor(1) as thread:
        submits = thread.submit(repeat)
        try:
            yield
        finally:
            is_over.set()
        submits.result()


def decisions() -> Iterator[Measurement]:
    """No worker is connected, so that the submit is the only other load."""
    with numbers(MEMORY_ITEMS[-1]) as file, on_sqlite() as server:
        alone = server.bench(PROBE)["p99_us"]
        with submitting(server, file):
            beside = server.bench(PROBE)["p99_us"]
    what = "TryConsume during a large submit: p99 µs"
    yield Measurement(what, beside, 2, "alone", alone, is_cost=True)
