"""Awaits native operations on any asyncio event loop.

Rust threads never call Python. They queue the ids of finished operations and write to a socket,
which the loop watches.
"""

import asyncio
import os
from collections.abc import Coroutine, Generator
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from ._native import Completions, Operation

T = TypeVar("T")


class _Bridge:
    """The operations that one loop awaits. The loop's reader keeps it alive until that closes."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        # This reference stops another loop from taking the same id while the bridge exists.
        self.loop = loop
        self.completions = Completions()
        self.waiting: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.completions.fileno(), self._wake_finished)

    def _wake_finished(self) -> None:
        for finished in self.completions.drain():
            future = self.waiting.pop(finished, None)
            if future is not None and not future.done():
                future.set_result(None)


_bridges: WeakValueDictionary[int, _Bridge] = WeakValueDictionary()
os.register_at_fork(after_in_child=_bridges.clear)


async def run(operation: "Operation[T]") -> T:
    """Runs an operation. If the caller is cancelled, the operation or its result is dropped."""
    loop = asyncio.get_running_loop()
    bridge = _bridges.get(id(loop))
    if bridge is None:
        bridge = _bridges[id(loop)] = _Bridge(loop)
    started = bridge.completions.start(operation)
    try:
        finished = bridge.waiting[started] = loop.create_future()
        await finished
    except BaseException:
        bridge.waiting.pop(started, None)
        operation.cancel()
        raise
    return operation.result()


class CoroutineWrapper(Coroutine[Any, Any, T]):
    """A base for results that do more than a coroutine, which `asyncio.create_task` accepts."""

    __slots__ = ()

    def _coroutine(self) -> Coroutine[Any, Any, T]:
        raise NotImplementedError

    def __await__(self) -> Generator[Any, None, T]:
        return self._coroutine().__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine().send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine().throw(*error)

    def close(self) -> None:
        self._coroutine().close()
