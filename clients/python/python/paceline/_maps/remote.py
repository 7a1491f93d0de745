"""The clients' `map`, `starmap` and `stream`, which run a handler on workers."""

from collections.abc import AsyncGenerator, Generator, Iterable
from typing import Any, Unpack

from .._native import Connection
from . import awaiting, blocking
from .arguments import check_names
from .awaiting import AnyIterable
from .remote_job import RemoteJob
from .remote_options import JobOptions, remote_settings
from .results import ItemResult, ParallelResult
from .run import OnProgress, Plan
from .window import DEFAULT_WINDOW, Window


class RemoteOptions(JobOptions, total=False):
    """The options of `Client.map`."""

    on_progress: OnProgress | None
    progress: bool
    ordered: bool


class RemoteMaps:
    """The maps of `Client`."""

    _connection: Connection

    def map(
        self, handler: str, items: Iterable[Any], **options: Unpack[RemoteOptions]
    ) -> ParallelResult[Any]:
        """Runs a handler on workers for each item, and returns the results in input order.

        The options are those of `parallel_map` and of the proto's JobSpec. `format` is "json",
        "text" or "bytes", and `item_id` is a function that gives an item's id. A failed item's
        error is a `TaskFailed`.
        """
        return blocking.collect(_plan(self._connection, handler, options), items)

    def starmap(
        self, handler: str, items: Iterable[Iterable[Any]], **options: Unpack[RemoteOptions]
    ) -> ParallelResult[Any]:
        """As `map`, but sends each item as a JSON array, for a handler with several parameters."""
        return blocking.collect(_plan(self._connection, handler, options, spread=True), items)

    def stream(
        self, handler: str, items: Iterable[Any], **options: Unpack[RemoteOptions]
    ) -> Generator[ItemResult[Any], None, None]:
        """As `map`, but yields each result as it finishes, or in input order with `ordered`.

        Closing or dropping the iterator cancels the job.
        """
        return blocking.stream(_plan(self._connection, handler, options, streams=True), items)


class AsyncRemoteMaps:
    """The maps of `AsyncClient`, which take async iterables too."""

    _connection: Connection

    async def map(
        self, handler: str, items: AnyIterable[Any], **options: Unpack[RemoteOptions]
    ) -> ParallelResult[Any]:
        """As `Client.map`."""
        return await awaiting.collect(_plan(self._connection, handler, options), items)

    async def starmap(
        self, handler: str, items: AnyIterable[Iterable[Any]], **options: Unpack[RemoteOptions]
    ) -> ParallelResult[Any]:
        """As `Client.starmap`."""
        return await awaiting.collect(_plan(self._connection, handler, options, spread=True), items)

    def stream(
        self, handler: str, items: AnyIterable[Any], **options: Unpack[RemoteOptions]
    ) -> AsyncGenerator[ItemResult[Any], None]:
        """As `Client.stream`, with `async for`."""
        return awaiting.stream(_plan(self._connection, handler, options, streams=True), items)


def _plan(
    connection: Connection,
    handler: str,
    options: RemoteOptions,
    *,
    spread: bool = False,
    streams: bool = False,
) -> Plan:
    check_names(options, RemoteOptions.__optional_keys__)
    settings = remote_settings(connection, handler, options, spread=spread)
    spec, timeout = settings.spec, settings.spec.timeout
    spec.window = size = spec.window or DEFAULT_WINDOW
    # The server enforces it too, for a stream that is not being read.
    spec.timeout = timeout or None
    # Results that are held back for their order would be lost at a timeout.
    spec.ordered = streams and bool(options.get("ordered"))
    return Plan(
        start_job=lambda deliver, _: RemoteJob(settings, deliver),
        # The workers' slots are unknown here, so most of the window is kept for them.
        window=Window(size, size, spec.concurrency or size * 7 // 16),
        timeout=timeout,
        on_progress=options.get("on_progress"),
        progress=options.get("progress", False),
    )
