"""Runs servers and loads as child processes, and measures their CPU time and memory."""

import json
import os
import re
import shlex
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

PACELINE = os.environ["PACELINE_BIN"]
ENVIRONMENT = {name: value for name, value in os.environ.items() if "PACELINE_" not in name}
CORES = sorted(os.sched_getaffinity(0))[:2]
SERVER_CORE, LOAD_CORE = (["taskset", "-c", str(core)] for core in (CORES[0], CORES[-1]))
TIMEOUT = 300


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"timed out waiting for {what}")
        time.sleep(0.05)


def run(*words: object, stdin: str = "", **environment: str) -> str:
    """Runs a command to its end, and returns what it printed."""
    command = [str(word) for word in words]
    return subprocess.run(
        command,
        input=stdin,
        stdout=subprocess.PIPE,
        env=ENVIRONMENT | environment,
        text=True,
        check=True,
        timeout=TIMEOUT,
    ).stdout


@dataclass
class Child:
    process: subprocess.Popen[str]
    port: int

    def cpu_seconds(self) -> float:
        """Returns the user and system time of the process's current threads."""
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGESIZE")

    def peak_resident_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024

    def is_listening(self) -> bool:
        if self.process.poll() is not None:
            raise ChildProcessError(f"{self.process.args!r} has ended")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@contextmanager
def background(*words: object, port: int = 0, **environment: str) -> Iterator[Child]:
    """Runs a command until the block ends. With a port, it first waits until that is open."""
    command = [str(word) for word in words]
    environment = ENVIRONMENT | environment
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as process:
        try:
            child = Child(process, port)
            if port:
                wait_until(command[0], child.is_listening)
            yield child
        finally:
            process.kill()


@dataclass
class Paceline(Child):
    http_port: int

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def metric(self, pattern: str) -> float:
        """Returns the sum of the series whose name and labels match."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.http_port}/metrics") as page:
            series = re.findall(rf"^paceline_{pattern} (\S+)$", page.read().decode(), re.MULTILINE)
        return sum(map(float, series))

    def bench(self, load: str) -> dict[str, float]:
        return dict(json.loads(run(*self._bench_command(load))))

    def start_load(self, load: str, core: list[str] | None = None) -> AbstractContextManager[Child]:
        return background(*(core or []), *self._bench_command(load))

    @contextmanager
    def start_worker(self) -> Iterator[None]:
        """Runs one no-op worker of 1,024 slots for the block, and waits for it to register."""
        with self.start_load("worker --connections 1"):
            wait_until("the worker", lambda: self.metric("slots") >= 1024)
            yield

    def cpu_per_count(self, pattern: str, seconds: float = 3) -> float:
        """Returns the CPU microseconds per increment of a counter, under the running load."""
        count, cpu = self.metric(pattern), self.cpu_seconds()
        time.sleep(seconds)
        return 1e6 * (self.cpu_seconds() - cpu) / (self.metric(pattern) - count)

    def _bench_command(self, load: str) -> list[str]:
        return [PACELINE, "bench", *shlex.split(load), "--json", "--server", self.address]


@contextmanager
def paceline(*flags: object, core: list[str] | None = None) -> Iterator[Paceline]:
    port, http_port = free_port(), free_port()
    listen = ["--listen", f"127.0.0.1:{port}", "--http-listen", f"127.0.0.1:{http_port}"]
    command = [*(core or []), PACELINE, "serve", *listen, *flags]
    with background(*command, port=http_port, RUST_LOG="warn") as child:
        yield Paceline(child.process, port, http_port)


def redis(synced_in: Path | None = None) -> AbstractContextManager[Child]:
    """Runs a Redis that saves nothing or, given a folder, syncs each write before it answers."""
    port = free_port()
    flags = ["--port", port, "--bind", "127.0.0.1", "--save", "", "--loglevel", "warning"]
    if synced_in:
        flags += ["--dir", synced_in, "--appendonly", "yes", "--appendfsync", "always"]
    return background("redis-server", *flags, port=port)
