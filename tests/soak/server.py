"""A server process on loopback, and ways to measure it."""

import asyncio
import json
import os
import tempfile
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import grpc

from .access import Access
from .assertions import TIMEOUT, expect, wait_until

HOST = "127.0.0.1"


@dataclass
class Server:
    binary: str
    folder: Path
    process: asyncio.subprocess.Process
    access: Access | None = None
    port: int = 0
    http_port: int = 0

    def channel(self, *, is_slow: bool = False) -> grpc.aio.Channel:
        """Returns a channel with its own connection. A slow one never widens its HTTP/2 windows."""
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        options.append(("grpc.http2.bdp_probe", int(not is_slow)))
        if self.access:
            return grpc.aio.secure_channel(f"{HOST}:{self.port}", self.access.credentials, options)
        return grpc.aio.insecure_channel(f"{HOST}:{self.port}", options)

    def client_flags(self) -> list[str]:
        """Returns the flags with which a `paceline` command reaches this server."""
        return [
            f"--server={HOST}:{self.port}",
            *(self.access.client_flags() if self.access else []),
        ]

    async def http(self, path: str, body: object = None) -> tuple[int, str]:
        """Sends a POST if there is a body, or else a GET. Returns the status and the body."""
        data = b"" if body is None else json.dumps(body).encode()
        token = f"authorization: Bearer {self.access.token}\r\n" if self.access else ""
        head = (
            f"{'POST' if data else 'GET'} {path} HTTP/1.1\r\nhost: {HOST}\r\nconnection: close\r\n"
            f"{token}content-type: application/json\r\ncontent-length: {len(data)}\r\n\r\n"
        )
        tls = self.access.tls_context if self.access else None
        reader, writer = await asyncio.open_connection(HOST, self.http_port, ssl=tls)
        try:
            writer.write(head.encode() + data)
            head = (await reader.readuntil(b"\r\n\r\n")).decode()
            length = int(head.split("content-length:")[1].split()[0])
            return int(head.split()[1]), (await reader.readexactly(length)).decode()
        finally:
            writer.close()

    async def metrics(self) -> dict[str, float]:
        _, text = await self.http("/metrics")
        samples = (line.rsplit(" ", 1) for line in text.splitlines() if line[0] != "#")
        return {name.removeprefix("paceline_"): float(value) for name, value in samples}

    async def await_metric(self, metric: str, minimum: float) -> None:
        async def has_reached() -> bool:
            return (await self.metrics())[metric] >= minimum

        await wait_until(has_reached, f"{metric} reaches {minimum}")

    def mebibytes(self, field: str) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def descriptors(self) -> int:
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))

    def log(self) -> list[str]:
        return (self.folder / "log").read_text().split("\n")[:-1]

    def expect_clean_log(self) -> None:
        errors = [line for line in self.log() if '"ERROR"' in line or line[:1] != "{"]
        expect(not errors, "the log has no error or panic", errors[:5])

    def show_log_end(self) -> None:
        print("The server's log ends:", *(line[:300] for line in self.log()[-3:]), sep="\n")

    def configure(self, limits: str) -> None:
        write_config(self.folder, limits, self.access)

    async def kill(self) -> None:
        """Sends SIGKILL, unless the server has ended already."""
        with suppress(ProcessLookupError):
            self.process.kill()
        await self.process.wait()

    async def find_ports(self) -> bool:
        expect(self.process.returncode is None, "the server starts", self.log()[-1:])
        events = (json.loads(line) for line in self.log() if '"address"' in line)
        ports = {event["message"]: int(event["address"].split(":")[1]) for event in events}
        if len(ports) == 2:
            self.port, self.http_port = ports["listening"], ports["serving HTTP"]
        return self.port > 0


async def launch(
    binary: str, folder: Path, flags: Sequence[str], launcher: Sequence[str] = ()
) -> Server:
    """Starts a server in the folder, with a new log, and does not wait for it to listen."""
    with (folder / "log").open("w") as log:
        process = await asyncio.create_subprocess_exec(
            *(*launcher, binary, "serve", "--log-format=json"),
            *(f"--listen={HOST}:0", f"--http-listen={HOST}:0", *flags),
            stderr=log,
            cwd=folder,
            env=os.environ | {"RUST_LOG": "info"},
        )
    return Server(binary, folder, process)


@asynccontextmanager
async def serve(
    binary: str,
    config: str,
    flags: Sequence[str] = (),
    launcher: Sequence[str] = (),
    *,
    is_secure: bool = False,
) -> AsyncIterator[Server]:
    """Runs a server for the block, then checks that it stops cleanly and logged no error.

    Paths in the flags are relative to a temporary folder. A secure server needs TLS and a token.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        access = Access.create(folder) if is_secure else None
        write_config(folder, config, access)
        flags = [*flags, "--config=config.toml", *(access.server_flags() if access else [])]
        server = await launch(binary, folder, flags, launcher)
        server.access = access
        try:
            await wait_until(server.find_ports, "the server listens")
            yield server
            server.process.terminate()
            code = await asyncio.wait_for(server.process.wait(), TIMEOUT)
            expect(code == 0, "the server stops cleanly", code)
            server.expect_clean_log()
        except Exception:
            server.show_log_end()
            raise
        finally:
            await server.kill()


def write_config(folder: Path, limits: str, access: Access | None) -> None:
    draft = folder / "config.new"
    draft.write_text(limits + (access.client_table() if access else ""))
    draft.replace(folder / "config.toml")
