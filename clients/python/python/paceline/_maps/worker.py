"""`Worker`, which serves named functions to the jobs of other processes."""

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar, overload

from .. import _native
from .._arguments import Seconds
from .._client import AsyncClient, Client, as_sync
from .arguments import MAX_SLOTS, count, time_limit
from .blocking import SIGNAL_SECONDS
from .formats import FormatName
from .handler import Handler
from .serving import Serving
from .signals import drain_on_signal

F = TypeVar("F", bound=Callable[..., Any])


class Worker:
    """Runs handlers for jobs, up to `slots` tasks at once. It reconnects if the server is lost.

    `client` defaults to `Client()`. `name` is a label for the status page. With a
    `heartbeat_timeout`, the server reassigns the tasks of a worker that is silent for that long.
    """

    def __init__(
        self,
        client: Client | AsyncClient | None = None,
        slots: int = 1,
        *,
        name: str = "",
        heartbeat_timeout: Seconds | None = None,
    ) -> None:
        self._connection = as_sync(Client() if client is None else client)._connection
        self._slots = count(slots, "slots", MAX_SLOTS)
        self._name = name
        self._heartbeat_timeout = time_limit(heartbeat_timeout, "heartbeat_timeout")
        self._handlers: dict[str, Handler] = {}
        self._running: _native.Worker | None = None
        self._is_stopping = False

    @overload
    def handler(self, name: F, *, format: FormatName = "json") -> F: ...
    @overload
    def handler(
        self, name: str | None = None, *, format: FormatName = "json"
    ) -> Callable[[F], F]: ...
    def handler(self, name: Any = None, *, format: FormatName = "json") -> Any:
        """Registers a `def` or `async def` function, under its own name unless one is given.

        It is passed the item. If it has several required parameters, the item must be a JSON array,
        which is spread over them. `format` is "json", "text" or "bytes".
        """
        if callable(name):
            return self._register(None, format, name)
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        return functools.partial(self._register, name, format)

    def run(self) -> None:
        """Serves until SIGTERM, Ctrl-C or `stop()`, and then finishes the running tasks.

        A second signal does not wait for them.
        """
        ended: Future[None] = Future()

        def serve(serving: Serving) -> None:
            try:
                asyncio.run(serving.run())
            except BaseException as error:
                ended.set_exception(error)
            else:
                ended.set_result(None)

        with self._serving(replace_signal_handlers=True) as serving:
            # The loop has its own thread, because this one may be running a notebook's.
            threading.Thread(
                target=serve, args=[serving], name="paceline-worker", daemon=True
            ).start()
            while not ended.done():
                wait([ended], SIGNAL_SECONDS)
        ended.result()

    async def run_async(self) -> None:
        """As `run`, with async handlers on the caller's event loop.

        It leaves alone a signal that the program handles itself. Cancelling it cancels the tasks.
        """
        with self._serving(replace_signal_handlers=False) as serving:
            waking = asyncio.create_task(_wake_for_signals())
            try:
                await serving.run()
            finally:
                waking.cancel()

    def stop(self) -> None:
        """Makes the current or next run finish its tasks and return. Any thread may call this."""
        self._is_stopping = True
        if running := self._running:
            running.drain()

    def _register(self, name: str | None, format: FormatName, function: F) -> F:
        if self._running is not None:
            raise RuntimeError("the worker is running: register its handlers before run()")
        name = getattr(function, "__name__", None) if name is None else name
        if not name:
            raise ValueError('the handler needs a name: use worker.handler("name")')
        self._handlers[name] = Handler(function, format)
        return function

    @contextlib.contextmanager
    def _serving(self, *, replace_signal_handlers: bool) -> Iterator[Serving]:
        if not self._handlers:
            raise ValueError("the worker has no handlers: register one with @worker.handler")
        if self._running is not None:
            raise RuntimeError("the worker is running already: create another to run two")
        with drain_on_signal(self.stop, replace_custom=replace_signal_handlers):
            self._running = running = _native.Worker(
                self._connection,
                list(self._handlers),
                self._slots,
                self._name,
                self._heartbeat_timeout,
            )
            try:
                if self._is_stopping:
                    running.drain()
                yield Serving(running, list(self._handlers.values()), self._slots)
            finally:
                running.close()
                self._running, self._is_stopping = None, False


async def _wake_for_signals() -> None:
    """A signal that arrives just before the loop sleeps, or on another thread, does not wake it."""
    while True:  # noqa: ASYNC110
        await asyncio.sleep(SIGNAL_SECONDS)
