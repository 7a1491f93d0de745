"""The two ways in which the soak deploys servers."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from .redis_server import run_redis
from .server import Server, serve

FILE_FLAGS = ["--state-file=state", "--job-store=jobs.db"]


@dataclass
class Deployment:
    servers: list[Server]
    store_bytes: Callable[[], Awaitable[int]]


@asynccontextmanager
async def on_files(binary: str, config: str, flags: Sequence[str]) -> AsyncIterator[Deployment]:
    """Runs one server, with neither TLS nor tokens."""
    async with serve(binary, config, [*flags, *FILE_FLAGS]) as server:

        async def store_bytes() -> int:
            return sum(file.stat().st_size for file in server.folder.glob("jobs.db*"))

        yield Deployment([server], store_bytes)


@asynccontextmanager
async def on_redis(binary: str, config: str, flags: Sequence[str]) -> AsyncIterator[Deployment]:
    """Runs two replicas, with TLS and tokens."""
    async with (
        run_redis() as redis,
        serve(binary, config, [*flags, *redis.server_flags()], is_secure=True) as first,
        serve(binary, config, [*flags, *redis.server_flags()], is_secure=True) as second,
    ):

        async def store_bytes() -> int:
            info = await redis.command("INFO", "memory")
            return int(info.split("used_memory:")[1].split()[0])

        for server in first, second:
            await server.await_metric("peers", 1)
        yield Deployment([first, second], store_bytes)
