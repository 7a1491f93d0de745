"""The state of one map: what has been read, what is done, and whether time is up."""

import math
import os
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol, TypeAlias

from .._errors import Unusable
from .._native import Operation
from .progress import ProgressBar
from .results import Outcome
from .window import Window

# Reading stops after this many seconds, so that a slow input does not hold up finished results.
READ_SECONDS = 0.01
# After its last result a map waits this long for the server to confirm the end. By then the last
# adjustments have been applied, and the slots are free.
_END_SECONDS = 1.0


@dataclass
class Ended:
    """The job has ended, with this error if it did so early."""

    error: Exception | None


# A message that is an exception is raised to the map's caller.
Message: TypeAlias = Outcome | Ended | BaseException
Deliver: TypeAlias = Callable[[Message], None]
OnProgress: TypeAlias = Callable[[int, int], object]


class Job(Protocol):
    """Runs items, and delivers one outcome for each, from any thread."""

    has_results: bool
    """Whether any item has had an outcome other than being aborted."""

    has_aborted_items: bool
    """Whether any outcome says only that the job ended first."""

    @property
    def is_full(self) -> bool:
        """Whether the unfinished items take so much memory that no more should be read."""

    def add(self, index: int, item: Any) -> None:
        """Queues an item until `flush`."""

    def flush(self) -> None:
        """Sends the queued items."""

    def end_input(self) -> None:
        """Tells the server that there are no more items."""

    def receive(self) -> Operation[list[Any] | None]:
        """Returns the native job's next events, or None after the last."""

    def handle(self, events: list[Any]) -> None:
        """Acts on the events from `receive`."""

    def unfinished(self, index: int, error: Exception) -> Outcome:
        """Returns the outcome of an item that had none when the map ended with this error."""

    def close(self) -> None:
        """Cancels the job without waiting."""

    def join(self) -> None:
        """Waits for the threads and processes of a closed job that has no items left."""

    async def wait_closed(self, seconds: float | None) -> None:
        """Waits for the coroutines that `close` cancelled."""


@dataclass(kw_only=True)
class Plan:
    """A map's checked options. Nothing is started until `start_job` is called."""

    start_job: Callable[[Deliver, float], Job]
    """It is passed where to deliver outcomes, and the map's deadline on the monotonic clock."""
    window: Window
    timeout: float | None
    on_progress: OnProgress | None
    progress: bool

    def __post_init__(self) -> None:
        if self.on_progress is not None and not callable(self.on_progress):
            raise TypeError("on_progress must be a function of (done, total)")


def length_of(items: object) -> int | None:
    """Returns the number of items, if that is known without reading them."""
    try:
        return len(items) if isinstance(items, Sized) else None
    except (TypeError, OverflowError):
        return None


class Run:
    """One map. It never waits, so that blocking and async callers can share it."""

    def __init__(self, plan: Plan, total: int | None, deliver: Deliver) -> None:
        self._plan = plan
        self._window = plan.window
        self._total = total
        self._pid = os.getpid()
        self._deadline = math.inf if plan.timeout is None else monotonic() + plan.timeout
        self._read = 0
        self._done = 0
        self._unfinished: set[int] = set()
        self._has_input_ended = False
        self._is_reading = False
        self._has_ended = False
        self._error: Exception | None = None
        self._is_watched = plan.progress or plan.on_progress is not None
        self._bar: ProgressBar | None = None
        self.job = plan.start_job(deliver, self._deadline)

    def start_bar(self) -> None:
        if self._plan.progress:
            self._bar = ProgressBar(self._total)

    @property
    def is_complete(self) -> bool:
        """Whether the input has ended, and every item has its outcome."""
        return self._has_input_ended and not self._unfinished

    @property
    def has_timed_out(self) -> bool:
        return isinstance(self._error, TimeoutError)

    @property
    def job_error(self) -> Exception | None:
        """The error with which the job ended early, other than at its timeout."""
        return None if self.has_timed_out else self._error

    @property
    def unread_error(self) -> Exception | None:
        """Why an input with no length was not read to its end, if it was not."""
        return None if self._has_input_ended or self._total is not None else self._error

    def has_room(self) -> bool:
        return len(self._unfinished) < self._window.size and not self.job.is_full

    def wants_items(self) -> bool:
        """Returns whether it is time to refill the window."""
        if len(self._unfinished) > self._window.refill_at or self._has_input_ended:
            return False
        self._window.adapt(self._done)
        return self.has_room()

    def add(self, item: object) -> None:
        self._unfinished.add(self._read)
        self.job.add(self._read, item)
        self._read += 1

    def end_input(self) -> None:
        self._has_input_ended = True
        self.job.flush()
        self.job.end_input()
        self._limit_wait_for_end()

    def read(self, source: Iterator[object], *, may_block: bool) -> None:
        """Reads items if the window has room. With `may_block`, each is sent before the next."""
        if not (self._is_reading or self.wants_items()):
            return
        self._require_same_process()
        pause_at = min(monotonic() + READ_SECONDS, self._deadline)
        self._is_reading = False
        job, last = self.job, self._done + self._window.size
        for item in source:
            self.add(item)
            if may_block:
                job.flush()
            if self._read >= last or job.is_full:
                break
            if monotonic() >= pause_at:
                self._is_reading = True
                break
        else:
            self.end_input()
        self.job.flush()

    def is_running(self) -> bool:
        """Returns False once the job has ended or its time is up."""
        if self._has_ended:
            return False
        if monotonic() < self._deadline:
            return True
        if not self.is_complete:
            self._error = TimeoutError(f"the map reached its timeout of {self._plan.timeout:g} s")
        return False

    def wait_limit(self) -> float:
        """Returns the most seconds to wait for a message, which may be infinite."""
        self._require_same_process()
        if self._is_reading:
            return 0.0
        return max(self._deadline - monotonic(), 0.0)

    def accept(self, message: Message) -> Outcome | None:
        """Takes a message from the job. Returns it if it is an item's outcome."""
        if isinstance(message, tuple):
            self._unfinished.discard(message[0])
            if not self._unfinished:
                self._limit_wait_for_end()
            self._done += 1
            if self._is_watched:
                self._report()
            return message
        if isinstance(message, BaseException):
            raise message
        if monotonic() >= self._deadline:
            # The server enforces a timeout too, but `is_running` reports it.
            return None
        self._has_ended = True
        if message.error is not None and not self.job.has_results:
            # Nothing is lost by raising, and the cause is then hard to miss.
            raise message.error
        if not self.is_complete or self.job.has_aborted_items:
            self._error = message.error
        return None

    def remaining(self, messages: Iterator[Message]) -> Iterator[Outcome]:
        """After an early end, yields the outcomes among `messages`, and fails every other item."""
        if self._error is None:
            return
        for message in messages:
            if isinstance(message, tuple) and (outcome := self.accept(message)):
                yield outcome
        unread = range(self._read, 0 if self._has_input_ended else self._total or 0)
        for indexes in (sorted(self._unfinished), unread):
            for index in indexes:
                self._done += 1
                self._report()
                yield self.job.unfinished(index, self._error)

    def stop(self) -> bool:
        """Cancels the job. Returns False in a forked child, which leaves its parent's job alone."""
        if os.getpid() != self._pid:
            return False
        self.job.close()
        return True

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _limit_wait_for_end(self) -> None:
        if self.is_complete:
            self._deadline = min(self._deadline, monotonic() + _END_SECONDS)

    def _report(self) -> None:
        if self._bar is not None:
            self._bar.advance()
        if self._plan.on_progress is not None:
            self._plan.on_progress(self._done, self._read if self._total is None else self._total)

    def _require_same_process(self) -> None:
        if os.getpid() != self._pid:
            raise Unusable(
                "this map was started before a fork, and belongs to the parent process: "
                "start another in the child"
            )
