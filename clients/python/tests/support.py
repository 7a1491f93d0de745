"""Helpers that the tests share."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

# This is generous, because the machine may be busy. Only a failing test waits this long.
TIMEOUT = 60
COMMAND = [sys.executable, "-m", "paceline"]


def eventually(condition: Callable[[], object]) -> None:
    """Waits until the condition is true."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, "the condition never became true"
        time.sleep(0.01)


def output_of(process: subprocess.Popen[str]) -> str:
    """Waits for a process to succeed with nothing on stderr, and returns what it printed."""
    output, errors = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, errors) == (0, ""), output + errors
    return output


@dataclass
class Server:
    """A `paceline serve` process."""

    process: subprocess.Popen[str]
    address: str
    http_address: str

    @classmethod
    def wait_for(cls, process: subprocess.Popen[str], log: Path) -> "Server":
        """Reads the server's addresses from its JSON log, once it is listening."""
        addresses: dict[str, str] = {}

        def is_listening() -> bool:
            assert process.poll() is None, log.read_text()
            for event in map(json.loads, log.read_text().split("\n")[:-1]):
                addresses[event["message"]] = event.get("address")
            return "listening" in addresses

        eventually(is_listening)
        return cls(process, addresses["listening"], addresses["serving HTTP"])

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def freeze(self) -> None:
        """Waits for SIGSTOP to take effect, since on a busy machine some threads run on."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def metric(self, name: str) -> float:
        """Returns the sum of the series that start with `paceline_` and this name."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.http_address}/metrics", timeout=TIMEOUT) as page:
            lines = page.read().decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"paceline_{name}"))


def is_free(client, claim) -> bool:
    """Returns whether a claim on a `concurrent` limit would be granted now."""
    decision = client.try_consume(claim)
    decision.release()
    return decision.allowed
