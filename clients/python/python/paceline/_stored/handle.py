"""The handles of stored jobs."""

import asyncio
import logging
import time
from functools import partial
from typing import TypeVar

from .. import _bridge, _native
from .._maps.formats import Format, valid_text
from .results import AsyncStoredResults, StoredResults
from .status import JobStatus, job_status

Results = TypeVar("Results", StoredResults, AsyncStoredResults)

_log = logging.getLogger("paceline")

# The delays between polls double, so a short job is seen to end soon and a long one costs little.
_FIRST_POLL_SECONDS = 0.1
_MAX_POLL_SECONDS = 1.0


class _BaseJob:
    def __init__(self, connection: _native.Connection, id: str, format: Format) -> None:
        if not isinstance(id, str):
            raise TypeError(f"id must be a str, not {type(id).__name__}")
        if not id:
            raise ValueError("id must not be empty")
        self._native = _native.StoredJob(connection, valid_text(id))
        self._format = format
        self._has_warned_of_no_worker = False

    @property
    def id(self) -> str:
        """The job's id, from which `client.job` makes another handle."""
        return self._native.id

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.id!r})"

    def _warn_if_no_worker(self, status: JobStatus) -> None:
        """By default a stored job waits for ever, so a mistyped handler could go unnoticed."""
        if status.waiting_for != "worker" or self._has_warned_of_no_worker:
            return
        self._has_warned_of_no_worker = True
        others = ", ".join(map(repr, status.other_handlers))
        _log.warning(
            "the job %r waits, as no worker has the handler %r: start one%s",
            status.id,
            status.handler,
            others and f", or check the name (handlers with workers: {others})",
        )

    def _results(
        self, kind: type[Results], follow: bool, ordered: bool, cursor: str | None
    ) -> Results:
        if not isinstance(cursor, str | None):
            raise TypeError(f"cursor must be a str, not {type(cursor).__name__}")
        open_reader = partial(self._native.results, bool(follow), bool(ordered))
        return kind(open_reader, self._format, cursor or "")


class StoredJob(_BaseJob):
    """A job that the server stores, from `Client.submit` or `Client.job`.

    Dropping the handle does not affect the job. Threads can share it, and it works after a fork.
    """

    def status(self) -> JobStatus:
        """Returns the job's state and counts."""
        return job_status(self._native.status().wait())

    def results(
        self, *, follow: bool = False, ordered: bool = False, cursor: str | None = None
    ) -> StoredResults:
        """Yields a `StoredResult` for each item that has finished. Reading removes nothing.

        `follow` waits for more until the job is done or stopped. `ordered` yields them in input
        order, as far as the first item without a result. `cursor` continues from the `cursor` of
        an earlier iterator that had the same `ordered`.
        """
        return self._results(StoredResults, follow, ordered, cursor)

    def wait(self) -> JobStatus:
        """Waits until the job is done or stopped, and returns its status."""
        delay = _FIRST_POLL_SECONDS
        while (status := self.status()).state == "running":
            self._warn_if_no_worker(status)
            time.sleep(delay)
            delay = min(2 * delay, _MAX_POLL_SECONDS)
        return status

    def stop(self) -> JobStatus:
        """Cancels the running tasks, and starts no more. Items without a result are kept."""
        return job_status(self._native.stop().wait())

    def resume(self, *, retry_failed: bool = False) -> JobStatus:
        """Runs the items that have no result. `retry_failed` first drops the failed results.

        If that call is resent after its answer was lost, items that failed again run once more.
        """
        return job_status(self._native.resume(bool(retry_failed)).wait())

    def delete(self) -> None:
        """Stops the job, and removes it with its items and results."""
        self._native.delete().wait()


class AsyncStoredJob(_BaseJob):
    """`StoredJob` for asyncio, from `AsyncClient.submit` or `AsyncClient.job`."""

    async def status(self) -> JobStatus:
        """As `StoredJob.status`."""
        return job_status(await _bridge.run(self._native.status()))

    def results(
        self, *, follow: bool = False, ordered: bool = False, cursor: str | None = None
    ) -> AsyncStoredResults:
        """As `StoredJob.results`, with `async for`."""
        return self._results(AsyncStoredResults, follow, ordered, cursor)

    async def wait(self) -> JobStatus:
        """As `StoredJob.wait`. Cancelling it does not affect the job."""
        delay = _FIRST_POLL_SECONDS
        while (status := await self.status()).state == "running":
            self._warn_if_no_worker(status)
            await asyncio.sleep(delay)
            delay = min(2 * delay, _MAX_POLL_SECONDS)
        return status

    async def stop(self) -> JobStatus:
        """As `StoredJob.stop`."""
        return job_status(await _bridge.run(self._native.stop()))

    async def resume(self, *, retry_failed: bool = False) -> JobStatus:
        """As `StoredJob.resume`."""
        return job_status(await _bridge.run(self._native.resume(bool(retry_failed))))

    async def delete(self) -> None:
        """As `StoredJob.delete`."""
        await _bridge.run(self._native.delete())
