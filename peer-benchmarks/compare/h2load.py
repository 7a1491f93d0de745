"""Encodes the same rate-limit request for each server, and sends it with h2load."""

import hashlib
import re
import struct
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import grpc

from .processes import LOAD_CORE, Child, run
from .protobuf import field

KEY = b"0123456789abcdef"
# The bucket refills at one token a second.
CAPACITY = 1_000_000_000
SECONDS = 3
# A deployment has a configured limit, and a client with a token of this length.
TOKEN = "Zq3vL8nK1xWb7RfT5yHc9MdJ2sGp6AeU0oIk4BtN8wY"
CONFIG = f"""
[[limits]]
key = "{KEY[:4].decode()}*"
rate = "1/second burst {CAPACITY}"

[[clients]]
name = "load"
token_sha256 = "{hashlib.sha256(TOKEN.encode()).hexdigest()}"
keys = ["{KEY[:4].decode()}*"]
"""


def call(server: Child, path: str, request: bytes) -> bytes:
    with grpc.insecure_channel(f"127.0.0.1:{server.port}") as channel:
        method: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(path)
        return method(request, metadata=(("authorization", f"Bearer {TOKEN}"),))


@dataclass
class Method:
    path: str
    request: bytes
    decisions: int
    # Takes one more token, and returns the remaining balance.
    balance: Callable[[Child], float]
    has_token: bool = False


def _paceline_balance(server: Child) -> float:
    answer = call(server, TRY_CONSUME.path, TRY_CONSUME.request)
    return float(struct.unpack_from("<d", answer, answer.index(KEY) + len(KEY) + 1)[0])


def _throttlecrab_balance(server: Child) -> float:
    answer = call(server, THROTTLE.path, THROTTLE.request)
    # The balance is a varint that follows the fields `allowed` and `limit`, and its own tag.
    rest = answer.removeprefix(field(1, 1) + field(2, CAPACITY))[1:]
    length = next(n for n, byte in enumerate(rest, 1) if byte < 128)
    return sum((byte & 127) << 7 * n for n, byte in enumerate(rest[:length]))


_TAKE = field(1, field(1, KEY) + field(3, field(1, 1.0) + field(3, CAPACITY)))
TRY_CONSUME = Method("/paceline.v1.Paceline/TryConsume", _TAKE, 1, _paceline_balance)
_CLAIM = field(1, field(1, KEY))
CONFIGURED = Method(TRY_CONSUME.path, _CLAIM, 1, _paceline_balance, has_token=True)
ACQUIRE = Method("/paceline.v1.Paceline/Acquire", _TAKE, 1, _paceline_balance)
BATCH = Method(
    "/paceline.v1.Paceline/BatchTryConsume", field(1, _TAKE) * 100, 100, _paceline_balance
)
THROTTLE = Method(
    "/throttlecrab.RateLimiter/Throttle",
    field(1, KEY) + field(2, CAPACITY) + field(3, 1) + field(4, 1) + field(5, 1),
    1,
    _throttlecrab_balance,
)


@dataclass
class Load:
    per_cpu_second: float
    per_second: float
    p50_us: float
    p99_us: float


def h2load(server: Child, method: Method, in_flight: int, *, is_pinned: bool = True) -> Load:
    """Loads one key, and checks by its balance that every answer was a decision."""
    connections = min(8, in_flight)
    with tempfile.TemporaryDirectory() as folder:
        frame, log = Path(folder, "frame"), Path(folder, "log")
        frame.write_bytes(struct.pack(">BI", 0, len(method.request)) + method.request)
        start, before = time.monotonic(), method.balance(server)
        cpu = server.cpu_seconds()
        printed = run(
            *(LOAD_CORE if is_pinned else []),
            *("h2load", f"-D{SECONDS}", f"-c{connections}", f"-m{in_flight // connections}"),
            *("-d", frame, "-H", "content-type: application/grpc", "-H", "te: trailers"),
            *(["-H", f"authorization: Bearer {TOKEN}"] if method.has_token else []),
            *(f"--log-file={log}", f"http://127.0.0.1:{server.port}{method.path}"),
        )
        cpu = server.cpu_seconds() - cpu
        lost, refilled = before - method.balance(server), time.monotonic() - start
        micros = sorted(int(line.split()[2]) for line in log.read_text().splitlines())
    decisions = int(re.findall(r"(\d+) succeeded", printed)[0]) * method.decisions
    if not decisions - refilled - 2 <= lost <= decisions + in_flight * method.decisions + 2:
        raise AssertionError(f"{method.path}: {decisions} answers, but the bucket lost {lost}")
    p50, p99 = (micros[len(micros) * percent // 100] for percent in (50, 99))
    return Load(decisions / cpu, decisions / SECONDS, p50, p99)
