"""Makes a local map's attempts on threads."""

import contextvars
import time
from collections.abc import Callable
from types import CoroutineType
from typing import Any

from .local_job import LocalItem
from .task import CURRENT_TASK
from .thread_pool import ThreadPool

# A paused thread checks this often whether its map has been closed.
_PAUSE_CHECK_SECONDS = 0.1


def refuse_coroutine(value: object) -> object:
    """Returns a call's value, unless it is a coroutine, whose work would never be done."""
    if isinstance(value, CoroutineType):
        value.close()
        raise TypeError("the function returned a coroutine: use async_parallel_map to await it")
    return value


class Threads:
    """Implements `Executor`. Each attempt has its own copy of the caller's context variables."""

    def __init__(self, function: Callable[[Any], object], workers: int) -> None:
        self._function = function
        self._context = contextvars.copy_context()
        self._pool = ThreadPool(workers, self._attempt)

    def start(self, item: LocalItem) -> None:
        self._pool.submit(item)

    def close(self) -> None:
        self._pool.close()

    def join(self) -> None:
        self._pool.join()

    async def wait_closed(self, seconds: float | None) -> None:
        """Returns at once, because a thread cannot be cancelled."""

    def _call(self, item: LocalItem) -> object:
        CURRENT_TASK.set(item)
        return refuse_coroutine(self._function(item.item))

    def _attempt(self, item: LocalItem) -> None:
        job = item.job
        while (pause := job.paused_until - time.monotonic()) > 0 and not job.is_closed:
            time.sleep(min(pause, _PAUSE_CHECK_SECONDS))
        if not job.begin(item):
            return
        try:
            value = self._context.copy().run(self._call, item)
        except Exception as error:
            job.fail(item, error)
        except BaseException as error:
            job.deliver(error)
        else:
            job.succeed(item, value)
