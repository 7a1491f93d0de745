"""A Redis process on loopback, which keeps nothing on disk."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from .assertions import expect, wait_until
from .server import HOST


@dataclass
class Redis:
    port: int

    def server_flags(self) -> list[str]:
        """Returns the flags that keep a server's buckets and stored jobs in this Redis."""
        return [f"--store=redis://{HOST}:{self.port}", "--job-store=redis"]

    async def command(self, *words: str) -> str:
        process = await asyncio.create_subprocess_exec(
            *("redis-cli", "-h", HOST, "-p", str(self.port), *words),
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
        return (await process.communicate())[0].decode().strip()


@asynccontextmanager
async def run_redis() -> AsyncIterator[Redis]:
    with socket.create_server((HOST, 0)) as listener:
        redis = Redis(listener.getsockname()[1])
    process = await asyncio.create_subprocess_exec(
        *("redis-server", "--bind", HOST, "--port", str(redis.port), "--save", ""),
        stdout=asyncio.subprocess.DEVNULL,
    )

    async def answers() -> bool:
        expect(process.returncode is None, "Redis starts")
        return await redis.command("PING") == "PONG"

    try:
        await wait_until(answers, "Redis answers")
        yield redis
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
