"""Reads a stored job's input on the caller's thread or task, and passes it to the Rust client."""

import asyncio
import warnings
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any, Self

from .. import _bridge, _native
from .._errors import Error
from .._maps.awaiting import AnyIterable
from .._maps.remote_job import EncodedItem, RemoteSettings, encode_item
from .._maps.run import READ_SECONDS
from .status import JobStatus, job_status

# The input is read in chunks of about one call to the server, and at most two chunks are queued.
_CHUNK_BYTES = 256 << 10
# An item and each of its claims count this much more, so that empty items are bounded too.
_OVERHEAD_BYTES = 64
# After these errors, submitting the same items again would not help.
_FINAL_REASONS = {"JOB_EXISTS", "INVALID_REQUEST", "NO_SUCH_JOB", "JOB_DAMAGED"}


def submit(settings: RemoteSettings, id: str, items: Iterable[Any]) -> JobStatus:
    """Returns the job's status once every item is stored, and its input is complete."""
    _refuse_text(items)
    source = iter(items)
    with _Submission(settings, id, items) as submission:

        def wait() -> None:
            while submission.must_wait:
                submission.accept(submission.receive().wait())

        wait()
        try:
            for item in source:
                submission.add(item)
                wait()
        except Exception:
            with suppress(Error):
                submission.end_input(is_complete=False)
                wait()
            raise
        submission.end_input(is_complete=True)
        wait()
        return submission.final_status()


async def submit_async(settings: RemoteSettings, id: str, items: AnyIterable[Any]) -> JobStatus:
    """As `submit`, on an event loop."""
    _refuse_text(items)
    source = aiter(items) if isinstance(items, AsyncIterable) else _as_async(iter(items))
    with _Submission(settings, id, items) as submission:

        async def wait() -> None:
            while submission.must_wait:
                submission.accept(await _bridge.run(submission.receive()))

        await wait()
        try:
            pause_at = monotonic() + READ_SECONDS
            async for item in source:
                submission.add(item)
                await wait()
                # An input that never awaits would otherwise keep other tasks from running.
                if monotonic() >= pause_at:
                    await asyncio.sleep(0)
                    pause_at = monotonic() + READ_SECONDS
        except Exception:
            with suppress(Error):
                submission.end_input(is_complete=False)
                await wait()
            raise
        submission.end_input(is_complete=True)
        await wait()
        return submission.final_status()


def _refuse_text(items: object) -> None:
    """Each character or byte would be stored as an item, and could not be taken back."""
    if isinstance(items, str | bytes | bytearray):
        raise TypeError(
            f"items must be an iterable of items, not {type(items).__name__}: "
            "pass [item] for one item, or split it into several"
        )


async def _as_async(items: Iterator[Any]) -> AsyncIterator[Any]:
    for item in items:
        yield item


class _Submission:
    """One submit. It never waits, so that blocking and async callers can share it.

    The native submission has one event when the job exists, and then one for each item that it
    takes from its queue. So the caller is held back by waiting for a number of events. A last one
    has the job's status.
    """

    def __init__(self, settings: RemoteSettings, id: str, items: object) -> None:
        self._settings = settings
        self._id = id
        # If the input may block, each item is passed on before the next is read.
        self._may_block = not isinstance(items, list | tuple | range)
        self._unsent: list[EncodedItem] = []
        self._read = 0
        self._chunk_start = 0
        self._chunk_bytes = 0
        self._events = 0
        self._events_wanted = 1
        self._last_event: Any = None
        self._is_ending = False
        self._has_ended = False
        self._has_warned = False
        self._native = _native.Submission(settings.connection, settings.spec, id)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self._native.close()
        is_final = isinstance(error, Error) and error.reason in _FINAL_REASONS
        if error is not None and self._events and not is_final:
            error.add_note(
                "The job may not have all its items. "
                f"To finish it, submit them all again with id={self._id!r}."
            )

    @property
    def must_wait(self) -> bool:
        """Whether the caller must pass more events from `receive` to `accept` before it goes on."""
        return not self._has_ended and (self._is_ending or self._events < self._events_wanted)

    def receive(self) -> _native.Operation[list[Any] | None]:
        return self._native.receive()

    def accept(self, events: list[Any] | None) -> None:
        if events is None:
            self._has_ended = True
        elif events:
            self._events += len(events)
            self._last_event = events[-1]

    def final_status(self) -> JobStatus:
        return job_status(self._last_event)

    def add(self, item: object) -> None:
        item_id, payload, claims, problem = encoded = encode_item(self._settings, self._read, item)
        if problem is not None:
            self._warn(problem)
        self._unsent.append(encoded)
        self._read += 1
        self._chunk_bytes += len(item_id) + len(payload or "") + _OVERHEAD_BYTES * (1 + len(claims))
        if self._chunk_bytes >= _CHUNK_BYTES:
            self._events_wanted = 1 + self._chunk_start
            self._chunk_start, self._chunk_bytes = self._read, 0
            self._flush()
        elif self._may_block:
            self._flush()

    def end_input(self, *, is_complete: bool) -> None:
        self._flush()
        self._native.end_input(is_complete)
        self._is_ending = True

    def _flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        if not self._native.submit(unsent):
            # The submission has failed, and its error follows its last event.
            self._is_ending = True

    def _warn(self, problem: str) -> None:
        """The stored result cannot hold the cause, so the first one is reported now."""
        if not self._has_warned:
            self._has_warned = True
            message = f"item {self._read} cannot be sent, and will fail as invalid ({problem})"
            # The frames above this are those of `add`, `submit` and the client's method.
            warnings.warn(message, RuntimeWarning, stacklevel=5)
