"""Drives a map on an asyncio event loop."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import aclosing
from typing import Any, TypeAlias, TypeVar

from .. import _bridge
from .results import Collector, ItemResult, Outcome, ParallelResult, item_result
from .run import Ended, Message, Plan, Run, length_of

T = TypeVar("T")
AnyIterable: TypeAlias = Iterable[T] | AsyncIterable[T]

# At its timeout a map returns at once, so cancelled coroutines get only this long to clean up.
_CLEANUP_SECONDS = 0.1


async def collect(plan: Plan, items: AnyIterable[Any]) -> ParallelResult[Any]:
    """Runs a map to its end."""
    collector = Collector()
    async with aclosing(_Driver(plan, items)) as driver:
        while await driver.wait():
            for outcome in driver.ready():
                collector.add(outcome)
        for outcome in driver.remaining():
            collector.add(outcome)
    return collector.finish(driver.run.unread_error)


async def stream(plan: Plan, items: AnyIterable[Any]) -> AsyncGenerator[ItemResult[Any], None]:
    """Yields a map's results. It starts at the first `anext`, and stops when it is closed."""
    async with aclosing(_Driver(plan, items)) as driver:
        while await driver.wait():
            for outcome in driver.ready():
                yield item_result(outcome)
                # The caller may be slow, so the window and the time are checked after each result.
                if not driver.refill():
                    break
        for outcome in driver.remaining():
            yield item_result(outcome)
    if error := driver.run.job_error or driver.run.unread_error:
        raise error


class _Driver:
    """Hands outcomes to the caller's task.

    Another task receives the job's events, so that attempts start as soon as they have their
    tokens, whatever the caller is doing. A third reads an async input.
    """

    def __init__(self, plan: Plan, items: AnyIterable[Any]) -> None:
        self._loop = asyncio.get_running_loop()
        # The window bounds this queue.
        self._inbox: deque[Message] = deque()
        self._waiter: asyncio.Future[None] | None = None
        self._has_room = asyncio.Event()
        self._is_flush_due = False
        source = aiter(items) if isinstance(items, AsyncIterable) else iter(items)
        self._source = None if isinstance(source, AsyncIterator) else source
        self.run = Run(plan, length_of(items), self._deliver)
        self._tasks = [self._loop.create_task(self._receive())]
        if isinstance(source, AsyncIterator):
            self._tasks.append(self._loop.create_task(self._read_async(source)))
        self.run.start_bar()

    async def wait(self) -> bool:
        """Waits until there may be outcomes. Returns False once the map has ended."""
        if not self.refill():
            return False
        if not self._inbox:
            self._waiter = self._loop.create_future()
            limit = self.run.wait_limit()
            timer = None if limit == math.inf else self._loop.call_later(limit, self._wake)
            try:
                await self._waiter
            finally:
                if timer is not None:
                    timer.cancel()
        return True

    def ready(self) -> Iterator[Outcome]:
        """Yields the outcomes that have arrived."""
        run, inbox = self.run, self._inbox
        while inbox and (outcome := run.accept(inbox.popleft())):
            yield outcome

    def refill(self) -> bool:
        """Reads more items if there is room. Returns False once the map has ended."""
        if not self.run.is_running():
            return False
        if self._source is not None:
            # An input that blocks stops the whole loop, so sending each item early gains nothing.
            self.run.read(self._source, may_block=False)
        elif self.run.wants_items():
            self._has_room.set()
        return True

    def remaining(self) -> Iterator[Outcome]:
        """Stops the map, and yields an outcome for each item that has had none."""
        self._stop()
        return self.run.remaining(iter(list(self._inbox)))

    async def aclose(self) -> None:
        if self._stop():
            self.run.close_bar()
            timeout = _CLEANUP_SECONDS if self.run.has_timed_out else None
            await self.run.job.wait_closed(timeout)
            await asyncio.wait(self._tasks, timeout=timeout)

    def _stop(self) -> bool:
        if not self.run.stop():
            return False
        for task in self._tasks:
            if not task.cancelling():
                task.cancel()
        return True

    def _deliver(self, message: Message) -> None:
        self._inbox.append(message)
        if self._waiter is not None:
            self._wake()

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)

    async def _receive(self) -> None:
        job = self.run.job
        try:
            while (events := await _bridge.run(job.receive())) is not None:
                job.handle(events)
        except Exception as error:
            self._deliver(Ended(error))
        else:
            self._deliver(Ended(None))

    async def _read_async(self, source: AsyncIterator[Any]) -> None:
        try:
            async for item in source:
                self.run.add(item)
                if not self._is_flush_due:
                    self._is_flush_due = True
                    self._loop.call_soon(self._flush)
                while not self.run.has_room():
                    self._has_room.clear()
                    await self._has_room.wait()
            self.run.end_input()
            self._wake()
        except BaseException as error:
            # After the map has stopped, nothing reads the cancellation that this delivers.
            self._deliver(error)

    def _flush(self) -> None:
        self._is_flush_due = False
        self.run.job.flush()
