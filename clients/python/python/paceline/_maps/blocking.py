"""Drives a map for a caller that blocks."""

import threading
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from queue import Empty, SimpleQueue
from typing import Any

from .results import Collector, ItemResult, Outcome, ParallelResult, item_result
from .run import Ended, Message, Plan, Run, length_of

# A signal that another thread receives does not wake the main thread, so that looks this often.
SIGNAL_SECONDS = 0.05


def collect(plan: Plan, items: Iterable[Any]) -> ParallelResult[Any]:
    """Runs a map to its end."""
    collector = Collector()
    with closing(_Driver(plan, items)) as driver:
        for outcome in driver.outcomes():
            collector.add(outcome)
    return collector.finish(driver.run.unread_error)


def stream(plan: Plan, items: Iterable[Any]) -> Generator[ItemResult[Any], None, None]:
    """Yields a map's results. It starts at the first `next`, and stops when it is closed."""
    with closing(_Driver(plan, items)) as driver:
        for outcome in driver.outcomes():
            yield item_result(outcome)
    if error := driver.run.job_error or driver.run.unread_error:
        raise error


class _Driver:
    """Reads the input and calls `on_progress` on the caller's thread.

    Another thread receives the job's events, so that attempts start as soon as they have their
    tokens, whatever the caller is doing.
    """

    def __init__(self, plan: Plan, items: Iterable[Any]) -> None:
        total = length_of(items)
        self._source = iter(items)
        self._may_block = not isinstance(items, list | tuple | range)
        # The window bounds this queue.
        self._inbox: SimpleQueue[Message] = SimpleQueue()
        self._receiver = threading.Thread(target=self._receive, name="paceline-map", daemon=True)
        self.run = Run(plan, total, self._inbox.put)

    def outcomes(self) -> Iterator[Outcome]:
        run, inbox = self.run, self._inbox
        self._receiver.start()
        run.start_bar()
        while run.is_running():
            run.read(self._source, may_block=self._may_block)
            try:
                message = inbox.get(timeout=min(run.wait_limit(), SIGNAL_SECONDS))
            except Empty:
                continue
            if outcome := run.accept(message):
                yield outcome
        run.stop()
        yield from run.remaining(inbox.get() for _ in range(inbox.qsize()))
        if run.is_complete:
            run.job.join()
            self._receiver.join()

    def close(self) -> None:
        if self.run.stop():
            self.run.close_bar()

    def _receive(self) -> None:
        job = self.run.job
        try:
            while (events := job.receive().wait()) is not None:
                job.handle(events)
        except Exception as error:
            self._inbox.put(Ended(error))
        else:
            self._inbox.put(Ended(None))
