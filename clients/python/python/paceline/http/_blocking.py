"""Lets blocking transports run the coroutines that were written for async ones."""

from collections.abc import Coroutine
from typing import Any, TypeVar

from .._claims import Claim
from .._client import Client
from .._results import BucketState, Permit

T = TypeVar("T")


class BlockingClient:
    """Has the methods of `AsyncClient`, but they block the thread and never suspend."""

    def __init__(self, client: Client) -> None:
        self._client = client

    async def acquire(self, *claims: Claim, **options: Any) -> Permit:
        return self._client.acquire(*claims, **options)

    async def adjust(self, key: str, tokens: int = 0, **options: Any) -> BucketState:
        return self._client.adjust(key, tokens, **options)

    async def pause(self, key: str, seconds: float, **options: Any) -> float:
        return self._client.pause(key, seconds, **options)


def complete(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that awaits only a `BlockingClient`, so that it needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    raise AssertionError("a blocking call was suspended")
