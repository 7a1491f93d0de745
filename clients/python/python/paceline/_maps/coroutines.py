"""Makes a local map's attempts as asyncio tasks."""

import asyncio
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any

from .local_job import LocalItem
from .task import CURRENT_TASK

# A new task costs more than a quick call does, so a task takes more items until it is this old.
# Calls that never suspend then also let the event loop run this often.
_REUSE_SECONDS = 0.001


class Coroutines:
    """Implements `Executor`. Each attempt starts with the caller's context variables."""

    def __init__(
        self,
        function: Callable[[Any], Awaitable[object]],
        concurrency: int,
        task_timeout: float | None,
    ) -> None:
        self._function = function
        self._concurrency = concurrency
        self._task_timeout = task_timeout
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.copy_context()
        self._tasks: set[asyncio.Task[None]] = set()
        # The job's window bounds this queue.
        self._waiting: deque[LocalItem] = deque()

    def start(self, item: LocalItem) -> None:
        self._waiting.append(item)
        if len(self._tasks) < self._concurrency:
            self._spawn()

    def close(self) -> None:
        self._waiting.clear()
        for task in self._tasks:
            task.cancel()

    def join(self) -> None:
        """Returns at once, because there is no thread to wait for."""

    async def wait_closed(self, seconds: float | None) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds)

    def _spawn(self) -> None:
        context = self._context.copy()
        self._tasks.add(self._loop.create_task(self._work(context), context=context))

    async def _work(self, context: contextvars.Context) -> None:
        """Makes one attempt, or several quick ones, and leaves the rest to a new task."""
        task = asyncio.current_task()
        if task not in self._tasks:
            # An eager task factory runs this before `_spawn` has recorded the task.
            await asyncio.sleep(0)
        reuse_until = monotonic() + _REUSE_SECONDS
        while self._waiting:
            item = self._waiting.popleft()
            job = item.job
            CURRENT_TASK.set(item)
            before = context.copy()
            try:
                # The pause is read again after each sleep, because another throttle may extend it.
                while job.paused_until and job.paused_until > monotonic():  # noqa: ASYNC110
                    await asyncio.sleep(job.paused_until - monotonic())
                if not job.begin(item):
                    self._waiting.clear()
                    break
                if self._task_timeout is None:
                    value = await self._function(item.item)
                else:
                    value = await self._call_with_timeout(item)
            except Exception as error:
                job.fail(item, error)
            except BaseException as error:
                self._waiting.clear()
                job.deliver(error)
            else:
                job.succeed(item, value)
            if monotonic() > reuse_until or not _is_unchanged(context, before):
                break
        self._tasks.discard(task)
        if self._waiting:
            self._spawn()

    async def _call_with_timeout(self, item: LocalItem) -> object:
        try:
            async with asyncio.timeout(self._task_timeout) as scope:
                return await self._function(item.item)
        except TimeoutError as error:
            if scope.expired():
                error.args = (f"the attempt exceeded its task_timeout of {self._task_timeout:g} s",)
            raise


def _is_unchanged(context: contextvars.Context, before: contextvars.Context) -> bool:
    try:
        return context == before
    except Exception:
        # Only values that differ are compared, and some, such as arrays, then raise.
        return False
