"""Makes the first SIGTERM or Ctrl-C drain the workers that run on the main thread."""

import asyncio
import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

# Only the main thread changes these.
_drains: list[Callable[[], None]] = []
_replaced: dict[signal.Signals, Any] = {}


@contextlib.contextmanager
def drain_on_signal(drain: Callable[[], None], *, replace_custom: bool) -> Iterator[None]:
    """Calls `drain` on the first signal. A second one has the effect that it had before.

    Unless `replace_custom` is set, a signal that the program handles itself is left to it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _drains.append(drain)
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            # A handler that was not set from Python is None, and could not be restored.
            if handler not in (None, _on_signal) and (replace_custom or _is_default(handler)):
                _replaced[number] = handler
                signal.signal(number, _on_signal)
        yield
    finally:
        _drains.remove(drain)
        if not _drains:
            _restore()


def _is_default(handler: object) -> bool:
    """`asyncio.run` sets a handler of its own for Ctrl-C, which counts as the default."""
    owner = getattr(getattr(handler, "func", None), "__self__", None)
    return handler in (signal.SIG_DFL, signal.default_int_handler) or isinstance(
        owner, asyncio.Runner
    )


def _on_signal(*_: object) -> None:
    _restore()
    for drain in _drains:
        drain()


def _restore() -> None:
    while _replaced:
        signal.signal(*_replaced.popitem())


# A process that a handler forks has no worker to drain.
os.register_at_fork(after_in_child=_restore)
