"""Checks a local map's options, and chooses its server, window and executor."""

import functools
import os
from collections.abc import Awaitable, Callable
from typing import Any, Literal, TypeAlias, TypedDict

from .._arguments import Seconds
from .._claims import Claims, Limit, encode_limit
from .._client import AsyncClient, Client, as_sync
from .._native import Connection
from .arguments import (
    MAX_SLOTS,
    MAX_WINDOW,
    ClaimsOfItem,
    check_names,
    count,
    is_async,
    one_of,
    time_limit,
)
from .coroutines import Coroutines
from .local_job import Executor, LocalJob, LocalSettings
from .retry import Retry
from .run import Deliver, OnProgress, Plan, length_of
from .spec import encode_retry, split_claims
from .threads import Threads
from .window import DEFAULT_WINDOW, Window

DEFAULT_CONCURRENCY = 4
# A map that keeps every value anyway reads at least this far ahead, which makes the `total` of a
# short generator exact.
_LEAST_COLLECTED_WINDOW = 64
# A function's name labels its job, and this much of it is within the server's bound on names.
_MAX_NAME_LENGTH = 200

ExecutorKind: TypeAlias = Literal["thread", "process"]


class _Options(TypedDict, total=False):
    rate_limit: Limit | None
    timeout: Seconds | None
    on_progress: OnProgress | None
    progress: bool
    batch_size: int | None
    window_size: int | None
    retry: Retry | None
    claims: Claims | ClaimsOfItem | None
    client: Client | AsyncClient | None


class SyncOptions(_Options, total=False):
    """The options of `parallel_map`."""

    workers: int | None
    executor: ExecutorKind
    task_timeout: None


class AsyncOptions(_Options, total=False):
    """The options of `async_parallel_map`."""

    concurrency: int
    task_timeout: Seconds | None


class UnsupportedOption(TypeError, NotImplementedError):
    """An option that only the async maps can have."""


def sync_plan(
    function: Callable[..., object],
    items: object,
    options: SyncOptions,
    *,
    spread: bool = False,
    collects: bool = True,
) -> Plan:
    """Plans a map on threads or processes. With `spread`, each item is a call's arguments."""
    _check(function, options, SyncOptions.__optional_keys__)
    if options.get("task_timeout") is not None:
        raise UnsupportedOption(
            "task_timeout is not supported here, because a thread cannot be stopped: use timeout "
            "for the whole map, a timeout inside the function, or async_parallel_map"
        )
    if is_async(function):
        raise TypeError("the function is async: use async_parallel_map or @async_parallel")
    kind = options.get("executor", "thread")
    if kind not in ("thread", "process"):
        raise ValueError(f'executor must be "thread" or "process", not {kind!r}')
    requested = options.get("workers")
    workers = count(
        _default_workers(kind) if requested is None else requested, "workers", MAX_SLOTS
    )
    call = functools.partial(_call_spread, function) if spread else function

    def start_executor(settings: LocalSettings) -> Executor:
        if kind == "thread":
            return Threads(call, workers)
        # Importing multiprocessing is slow, and most programs never need it.
        from .processes import Processes

        total = length_of(items)
        needed = min(workers, settings.window, workers if total is None else max(total, 1))
        return Processes(call, needed, is_paced=not settings.is_batched)

    return _plan(function, items, options, workers, start_executor, collects)


def async_plan(
    function: Callable[..., Awaitable[object]],
    items: object,
    options: AsyncOptions,
    *,
    spread: bool = False,
    collects: bool = True,
) -> Plan:
    """Plans a map of a coroutine function, as `sync_plan` does."""
    _check(function, options, AsyncOptions.__optional_keys__)
    concurrency = count(options.get("concurrency", DEFAULT_CONCURRENCY), "concurrency", MAX_SLOTS)
    task_timeout = time_limit(options.get("task_timeout"), "task_timeout")
    call = functools.partial(_call_spread, function) if spread else function

    def start_executor(_: LocalSettings) -> Executor:
        return Coroutines(call, concurrency, task_timeout)

    return _plan(function, items, options, concurrency, start_executor, collects)


def _check(function: object, options: _Options, known: frozenset[str]) -> None:
    if not callable(function):
        raise TypeError(
            f"fn must be a function, not {type(function).__name__}: "
            "to run a worker's handler by its name, use client.map"
        )
    check_names(options, known)


def _plan(
    function: object,
    items: object,
    options: _Options,
    workers: int,
    start_executor: Callable[[LocalSettings], Executor],
    collects: bool,
) -> Plan:
    claims, claims_of = split_claims(options.get("claims"))
    encode_retry(options.get("retry"), by_name=False)
    size = one_of(batch_size=options.get("batch_size"), window_size=options.get("window_size"))
    least, most = 2 * workers, max(2 * workers, DEFAULT_WINDOW)
    if size is not None:
        least = most = min(size, MAX_WINDOW)
    elif claims_of is not None or (collects and length_of(items) is not None):
        # Items that wait for their own keys must not fill the window. A list is in memory anyway.
        least = most
    elif collects:
        least = max(least, _LEAST_COLLECTED_WINDOW)
    settings = LocalSettings(
        connect=_connector(options),
        name=str(getattr(function, "__qualname__", ""))[:_MAX_NAME_LENGTH],
        workers=workers,
        window=most,
        rate_limit=encode_limit(options.get("rate_limit"), "rate_limit"),
        claims=claims,
        claims_of=claims_of,
        retry=options.get("retry"),
        is_batched=all(options.get(name) is None for name in ("rate_limit", "claims", "client")),
    )

    def start_job(deliver: Deliver, deadline: float) -> LocalJob:
        executor = start_executor(settings)
        try:
            return LocalJob(settings, executor, deliver, deadline)
        except BaseException:
            executor.close()
            raise

    return Plan(
        start_job=start_job,
        window=Window(least, most, workers),
        timeout=time_limit(options.get("timeout"), "timeout"),
        on_progress=options.get("on_progress"),
        progress=options.get("progress", False),
    )


def _connector(options: _Options) -> Callable[[], Connection]:
    if (client := options.get("client")) is not None:
        connection = as_sync(client)._connection
        return lambda: connection
    if options.get("claims") is not None:
        return lambda: Client()._connection
    return lambda: _embedded_server(os.getpid())


@functools.lru_cache(maxsize=1)
def _embedded_server(pid: int) -> Connection:
    """Returns the server of maps that share no limits. A forked child starts its own."""
    return Client.embedded(token="")._connection


def _default_workers(kind: ExecutorKind) -> int:
    """Returns what the executors of `concurrent.futures` would use."""
    cpus = getattr(os, "process_cpu_count", os.cpu_count)() or 1
    return min(32, cpus + 4) if kind == "thread" else cpus


def _call_spread(function: Callable[..., Any], arguments: Any) -> Any:
    return function(*arguments)
