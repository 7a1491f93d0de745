"""The clients' `submit`, `job` and `jobs`."""

import secrets
from collections.abc import Iterable
from typing import Any, Unpack

from .. import _bridge, _native
from .._maps.arguments import check_names
from .._maps.awaiting import AnyIterable
from .._maps.formats import FormatName, format_named
from .._maps.remote_job import RemoteSettings
from .._maps.remote_options import JobOptions, remote_settings
from . import submission
from .handle import AsyncStoredJob, StoredJob
from .status import JobStatus, job_status


class StoredJobs:
    """The stored jobs of `Client`."""

    _connection: _native.Connection

    def submit(
        self,
        handler: str,
        items: Iterable[Any],
        *,
        id: str | None = None,
        **options: Unpack[JobOptions],
    ) -> StoredJob:
        """Stores a job on the server, which runs it whether or not this process goes on.

        It returns once every item is durable. The options are those of `map`, except for `ordered`
        and those that report progress. `item_id` returns an item's id, which its result has.
        `id` is the job's, and is random by default. If a submit is interrupted, repeat it with the
        same `id`: the items that are stored already are skipped.
        """
        settings = _settings(self._connection, handler, options)
        job = StoredJob(self._connection, _or_random(id), settings.format)
        job._warn_if_no_worker(submission.submit(settings, job.id, items))
        return job

    def job(self, id: str, *, format: FormatName = "json") -> StoredJob:
        """Returns the handle of a stored job, whose values it reads in this `format`.

        It makes no call, so it does not check that the job exists.
        """
        return StoredJob(self._connection, id, format_named(format))

    def jobs(self) -> list[JobStatus]:
        """Lists this client's stored jobs, the newest first. An admin gets every client's."""
        return list(map(job_status, _native.StoredJob.list(self._connection).wait()))


class AsyncStoredJobs:
    """The stored jobs of `AsyncClient`."""

    _connection: _native.Connection

    async def submit(
        self,
        handler: str,
        items: AnyIterable[Any],
        *,
        id: str | None = None,
        **options: Unpack[JobOptions],
    ) -> AsyncStoredJob:
        """As `Client.submit`. It takes an async iterable too."""
        settings = _settings(self._connection, handler, options)
        job = AsyncStoredJob(self._connection, _or_random(id), settings.format)
        job._warn_if_no_worker(await submission.submit_async(settings, job.id, items))
        return job

    def job(self, id: str, *, format: FormatName = "json") -> AsyncStoredJob:
        """As `Client.job`. It is not awaited."""
        return AsyncStoredJob(self._connection, id, format_named(format))

    async def jobs(self) -> list[JobStatus]:
        """As `Client.jobs`."""
        return list(map(job_status, await _bridge.run(_native.StoredJob.list(self._connection))))


def _settings(connection: _native.Connection, handler: str, options: JobOptions) -> RemoteSettings:
    check_names(options, JobOptions.__optional_keys__)
    return remote_settings(connection, handler, options)


def _or_random(id: str | None) -> str:
    """The id is chosen here, so that the error of an interrupted submit can name it."""
    return secrets.token_hex(8) if id is None else id
