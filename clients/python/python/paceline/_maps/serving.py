"""Runs a worker's handlers for the tasks that the server sends."""

import asyncio
import contextvars
import inspect
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from .. import _bridge, _native
from .arguments import MAX_SECONDS
from .errors import Permanent, Throttled
from .formats import Payload, describe
from .handler import Handler
from .task import CURRENT_TASK, Task
from .thread_pool import ThreadPool

# A worker that stops waits this long for its cancelled async handlers to clean up.
_CLEANUP_SECONDS = 1.0

_log = logging.getLogger("paceline")


class _Attempt(Task):
    __slots__ = ("handler", "id", "is_cancelled", "key", "payload", "worker")

    def __init__(
        self,
        worker: _native.Worker,
        key: int,
        handler: Handler,
        payload: Payload,
        item_id: str,
        attempt: int,
    ) -> None:
        self.worker = worker
        self.key = key
        self.handler = handler
        self.payload = payload
        self.id = item_id
        self.attempt = attempt
        self.is_cancelled = False

    @property
    def item_id(self) -> str:
        return self.id

    @property
    def cancelled(self) -> bool:
        return self.is_cancelled

    def _adjust(self, key: str, tokens: int) -> None:
        self.worker.adjust(self.key, key, tokens)

    def call(self) -> Any:
        if self.is_cancelled:
            raise asyncio.CancelledError
        CURRENT_TASK.set(self)
        return self.handler.call(self.payload)


class Serving:
    """One run of a worker. Async handlers run on the event loop, and others on threads."""

    def __init__(self, worker: _native.Worker, handlers: list[Handler], slots: int) -> None:
        self._worker = worker
        self._handlers = handlers
        self._context = contextvars.copy_context()
        self._threads = ThreadPool(slots, self._run_blocking)
        # The server sends no more tasks than there are slots, which bounds these.
        self._attempts: dict[int, _Attempt] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Serves until the worker has drained or is closed, and then cancels what is left."""
        self._loop = asyncio.get_running_loop()
        try:
            while (events := await _bridge.run(self._worker.receive())) is not None:
                for event in events:
                    if isinstance(event, tuple):
                        self._start(*event)
                    elif isinstance(event, int):
                        self._cancel(event)
                    else:
                        _log.warning("%s; the worker keeps trying", event)
        finally:
            self._worker.close()
            for key in list(self._attempts):
                self._cancel(key)
            self._threads.close()
            if self._tasks:
                await asyncio.wait(list(self._tasks.values()), timeout=_CLEANUP_SECONDS)

    def _start(self, key: int, position: int, payload: Payload, item_id: str, number: int) -> None:
        attempt = _Attempt(self._worker, key, self._handlers[position], payload, item_id, number)
        self._attempts[key] = attempt
        if attempt.handler.is_async:
            self._spawn(attempt, attempt.call, self._context.copy())
        else:
            self._threads.submit(attempt)

    def _spawn(
        self, attempt: _Attempt, call: Callable[[], Awaitable[Any]], context: contextvars.Context
    ) -> None:
        task = self._loop.create_task(self._run_async(attempt, call), context=context)
        self._tasks[attempt.key] = task
        if attempt.is_cancelled:
            self._cancel(attempt.key)

    def _cancel(self, key: int) -> None:
        if attempt := self._attempts.get(key):
            attempt.is_cancelled = True
        if task := self._tasks.get(key):
            # A task that is cancelled before its first step would never answer.
            self._loop.call_soon(task.cancel)

    def _run_blocking(self, attempt: _Attempt) -> None:
        try:
            context = self._context.copy()
            value = context.run(attempt.call)
            if inspect.isawaitable(value):
                # A plain decorator hides that the function under it is async.
                self._loop.call_soon_threadsafe(self._spawn, attempt, lambda: value, context)
            else:
                self._succeed(attempt, value)
        except BaseException as error:
            self._fail(attempt, error)

    async def _run_async(self, attempt: _Attempt, call: Callable[[], Awaitable[Any]]) -> None:
        try:
            if attempt.key not in self._tasks:
                # An eager task factory runs this before `_spawn` has recorded the task.
                await asyncio.sleep(0)
            self._succeed(attempt, await call())
        except BaseException as error:
            self._fail(attempt, error)
            if isinstance(error, KeyboardInterrupt):
                raise
        finally:
            del self._tasks[attempt.key]

    def _succeed(self, attempt: _Attempt, value: object) -> None:
        self._worker.succeed(attempt.key, attempt.handler.encode(value))
        del self._attempts[attempt.key]

    def _fail(self, attempt: _Attempt, error: BaseException) -> None:
        # The caller gets the type and the message, so only this log has the traceback.
        _log.debug("item %r failed on attempt %d", attempt.id, attempt.attempt, exc_info=error)
        pause = min(error.retry_after, MAX_SECONDS) if isinstance(error, Throttled) else None
        is_permanent = isinstance(error, Permanent)
        self._worker.fail(attempt.key, type(error).__name__, describe(error), is_permanent, pause)
        self._attempts.pop(attempt.key, None)
