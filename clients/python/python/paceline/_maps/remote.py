"""The clients' `map`, `starmap` and `stream`, which run a handler on workers."""

from collections.abc import AsyncGenerator, Callable, Generator, Iterable
from typing import Any, TypedDict, Unpack

from .._arguments import INT32, UINT32, Seconds, seconds, whole
from .._claims import Claims, Limit, encode_limit
from .._native import Connection
from . import awaiting, blocking
from .arguments import (
    MAX_SECONDS,
    MAX_WINDOW,
    ClaimsOfItem,
    check_names,
    one_of,
    time_limit,
)
from .awaiting import AnyIterable
from .formats import FormatName, format_named
from .remote_job import RemoteJob, RemoteSettings
from .results import ItemResult, ParallelResult
from .retry import Retry
from .run import OnProgress, Plan
from .spec import JobSpec, encode_retry, split_claims
from .window import DEFAULT_WINDOW, Window


class RemoteOptions(TypedDict, total=False):
    """The options of `Client.map`."""

    format: FormatName
    item_id: Callable[[Any], object] | None
    concurrency: int | None
    workers: int | None
    rate_limit: Limit | None
    claims: Claims | ClaimsOfItem | None
    retry: Retry | None
    timeout: Seconds | None
    task_timeout: Seconds | None
    on_progress: OnProgress | None
    progress: bool
    batch_size: int | None
    window_size: int | None
    window: int | None
    ordered: bool
    max_errors: int | None
    priority: int
    worker_wait: Seconds | None
    max_worker_losses: int | None
    max_throttles: int | None
    name: str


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
    if not isinstance(handler, str):
        raise TypeError(
            f"handler must be a name, not {type(handler).__name__}: "
            "to run a function of this process, use parallel_map"
        )
    format_name = options.get("format", "json")
    if spread and format_name != "json":
        raise ValueError('starmap sends JSON arrays: use map with other formats than "json"')
    size = one_of(
        batch_size=options.get("batch_size"),
        window_size=options.get("window_size"),
        window=options.get("window"),
    )
    size = min(size or DEFAULT_WINDOW, MAX_WINDOW)
    concurrency = one_of(concurrency=options.get("concurrency"), workers=options.get("workers"))
    claims, claims_of = split_claims(options.get("claims"))
    timeout = time_limit(options.get("timeout"), "timeout")
    spec = JobSpec(
        handler=handler,
        name=options.get("name", ""),
        window=size,
        concurrency=concurrency or 0,
        rate_limit=encode_limit(options.get("rate_limit"), "rate_limit"),
        claims=claims,
        retry=encode_retry(options.get("retry"), by_name=True),
        task_timeout=time_limit(options.get("task_timeout"), "task_timeout"),
        # The server enforces it too, for a stream that is not being read.
        timeout=timeout or None,
        # Results that are held back for their order would be lost at a timeout.
        ordered=streams and bool(options.get("ordered")),
        max_errors=_optional(options.get("max_errors"), "max_errors") or 0,
        priority=whole(options.get("priority", 0), "priority", INT32),
        worker_wait=_worker_wait(options.get("worker_wait")),
        max_worker_losses=_optional(options.get("max_worker_losses"), "max_worker_losses"),
        max_throttles=_optional(options.get("max_throttles"), "max_throttles"),
    )
    settings = RemoteSettings(
        connection=connection,
        spec=spec,
        format=format_named(format_name),
        spread=spread,
        claims_of=claims_of,
        id_of=options.get("item_id"),
    )
    return Plan(
        start_job=lambda deliver, _: RemoteJob(settings, deliver),
        # The workers' slots are unknown here, so most of the window is kept for them.
        window=Window(size, size, concurrency or size * 7 // 16),
        timeout=timeout,
        on_progress=options.get("on_progress"),
        progress=options.get("progress", False),
    )


def _optional(value: int | None, name: str) -> int | None:
    return None if value is None else whole(value, name, UINT32)


def _worker_wait(wait: Seconds | None) -> float | None:
    return None if wait is None else min(seconds(wait, "worker_wait"), MAX_SECONDS)
