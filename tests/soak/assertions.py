"""Assertions on conditions and on failed calls."""

import asyncio
import time
from collections.abc import Awaitable, Callable

import grpc

# The seconds to wait for something that should be quick. The machine may be busy.
TIMEOUT = 30.0


def expect(condition: object, what: str, seen: object = "") -> None:
    if not condition:
        raise AssertionError(f"expected that {what}. {str(seen)[:500]}")


async def wait_until(condition: Callable[[], Awaitable[bool]], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not await condition():
        expect(time.monotonic() < deadline, f"{what} within {TIMEOUT:.0f} s")
        await asyncio.sleep(0.02)


def has_reason(error: grpc.aio.AioRpcError, reason: str) -> bool:
    details = (error.trailing_metadata() or grpc.aio.Metadata()).get("grpc-status-details-bin")
    return isinstance(details, bytes) and reason.encode() in details


async def expect_error(call: Awaitable[object], reason: str) -> str:
    """Returns the message of a call that fails with this reason, and raises any other failure."""
    try:
        answer = await call
    except grpc.aio.AioRpcError as error:
        if not has_reason(error, reason):
            error.add_note(f"expected {reason}")
            raise
        return error.details() or ""
    raise AssertionError(f"expected {reason}, but the call passed. {str(answer)[:500]}")
