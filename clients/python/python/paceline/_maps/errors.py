"""The exceptions that functions and handlers raise, and those of failed items."""

from datetime import timedelta
from typing import Any, Literal, TypeAlias, cast

from .._arguments import Seconds, number, seconds
from .._errors import Error
from .._native import Signals

FailureKind: TypeAlias = Literal[
    "failed", "timed_out", "worker_lost", "throttled", "invalid", "aborted"
]


class Throttled(Exception):
    """Raise this when an upstream asks for a pause of `retry_after` seconds.

    The limits are paused, and the item then runs again without using up one of its attempts.
    `retry_after` may be the text of a Retry-After header. None or unreadable text means 1 s.
    """

    def __init__(self, retry_after: Seconds | str | None) -> None:
        super().__init__(retry_after)
        if retry_after is None or isinstance(retry_after, str):
            # The native parser takes only valid UTF-8, and always finds a pause in a 429.
            text = (retry_after or "").encode(errors="replace").decode()
            retry_after = cast(float, Signals(429, [("retry-after", text)], b"").pause)
        elif isinstance(retry_after, timedelta):
            retry_after = retry_after.total_seconds()
        # A Retry-After date that has just passed makes a negative time.
        self.retry_after = seconds(max(number(retry_after, "retry_after"), 0.0), "retry_after")

    def __str__(self) -> str:
        return f"the upstream asked for a pause of {self.retry_after:g} s"


class Permanent(Exception):
    """Raise this to fail an item without any retry."""


class TaskFailed(Error):
    """An item that failed on a remote worker, or that the server failed.

    `type` is the name of the handler's exception class, or "timeout", or empty.
    """

    def __init__(
        self, message: str, kind: FailureKind = "failed", type: str = "", reason: str | None = None
    ) -> None:
        super().__init__(": ".join(filter(None, [type, message])) or kind, reason)
        self.message = message
        self.kind = kind
        self.type = type

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.message, self.kind, self.type, self.reason), self.__dict__


class TaskTimedOut(TaskFailed, TimeoutError):
    """An item that exceeded its `task_timeout`, or that was unfinished at its job's `timeout`."""


def task_failed(message: str, kind: FailureKind, type: str, reason: str | None) -> TaskFailed:
    """Returns the exception for an item's error as the server describes it."""
    is_timeout = kind == "timed_out" or reason == "JOB_TIMEOUT"
    return (TaskTimedOut if is_timeout else TaskFailed)(message, kind, type, reason)
