"""Maps that run a function of this process."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable
from typing import Any, TypeVar, Unpack

from .._arguments import Seconds
from .._claims import Claims, Limit
from .._client import AsyncClient, Client
from . import awaiting, blocking
from .awaiting import AnyIterable
from .local_plan import (
    DEFAULT_CONCURRENCY,
    AsyncOptions,
    ExecutorKind,
    SyncOptions,
    async_plan,
    sync_plan,
)
from .results import ItemResult, ParallelResult
from .retry import Retry
from .run import OnProgress

T = TypeVar("T")
R = TypeVar("R")


def parallel_map(
    fn: Callable[[T], R],
    items: Iterable[T],
    *,
    workers: int | None = None,
    executor: ExecutorKind = "thread",
    rate_limit: Limit | None = None,
    timeout: Seconds | None = None,
    on_progress: OnProgress | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    window_size: int | None = None,
    retry: Retry | None = None,
    claims: Claims | Callable[[T], Claims | None] | None = None,
    client: Client | AsyncClient | None = None,
    task_timeout: None = None,
) -> ParallelResult[R]:
    """Calls `fn(item)` for each item, several at once, and returns the results in input order.

    Args:
        workers: The most calls at once. The default is that of `concurrent.futures`.
        executor: "thread", or "process" for a function and items that can be pickled.
        rate_limit: A limit for this map alone: calls a second, a `RateLimit`, or a string such as
            "100/minute sliding". Every attempt counts.
        timeout: The seconds after which the map returns, and unfinished items fail with
            `TimeoutError`. Threads that are running finish in the background.
        on_progress: Is called with (done, total) after each item's final outcome. If the input has
            no length, `total` is the number of items read so far.
        progress: Shows a progress bar.
        batch_size: The most items that are read ahead of the results. `window_size` is the same.
        retry: How failed items are retried. By default they are not.
        claims: Shared limits that every attempt takes, or a function that gives an item's.
        client: The server to use. The default is `Client()` with `claims`, and otherwise a server
            inside this process.
        task_timeout: Is refused, because a thread cannot be stopped.
    """
    options = SyncOptions(
        workers=workers,
        executor=executor,
        rate_limit=rate_limit,
        timeout=timeout,
        on_progress=on_progress,
        progress=progress,
        batch_size=batch_size,
        window_size=window_size,
        retry=retry,
        claims=claims,
        client=client,
        task_timeout=task_timeout,
    )
    return blocking.collect(sync_plan(fn, items, options), items)


def parallel_starmap(
    fn: Callable[..., R], items: Iterable[Iterable[Any]], **options: Unpack[SyncOptions]
) -> ParallelResult[R]:
    """As `parallel_map`, but calls `fn(*item)`."""
    return blocking.collect(sync_plan(fn, items, options, spread=True), items)


def parallel_iter(
    fn: Callable[[T], R], items: Iterable[T], **options: Unpack[SyncOptions]
) -> Generator[ItemResult[R], None, None]:
    """As `parallel_map`, but yields each result as it finishes, and keeps none.

    Closing or dropping the iterator stops the map.
    """
    return blocking.stream(sync_plan(fn, items, options, collects=False), items)


async def async_parallel_map(
    fn: Callable[[T], Awaitable[R]],
    items: AnyIterable[T],
    *,
    concurrency: int = DEFAULT_CONCURRENCY,
    rate_limit: Limit | None = None,
    timeout: Seconds | None = None,  # noqa: ASYNC109 - the map returns its results at the timeout.
    task_timeout: Seconds | None = None,
    on_progress: OnProgress | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    window_size: int | None = None,
    retry: Retry | None = None,
    claims: Claims | Callable[[T], Claims | None] | None = None,
    client: Client | AsyncClient | None = None,
) -> ParallelResult[R]:
    """As `parallel_map`, for a coroutine function. `items` may be an async iterable.

    Args:
        concurrency: The most calls at once.
        task_timeout: The seconds after which one attempt is cancelled, and fails with
            `TimeoutError`.
    """
    options = AsyncOptions(
        concurrency=concurrency,
        rate_limit=rate_limit,
        timeout=timeout,
        task_timeout=task_timeout,
        on_progress=on_progress,
        progress=progress,
        batch_size=batch_size,
        window_size=window_size,
        retry=retry,
        claims=claims,
        client=client,
    )
    return await awaiting.collect(async_plan(fn, items, options), items)


async def async_parallel_starmap(
    fn: Callable[..., Awaitable[R]],
    items: AnyIterable[Iterable[Any]],
    **options: Unpack[AsyncOptions],
) -> ParallelResult[R]:
    """As `async_parallel_map`, but awaits `fn(*item)`."""
    return await awaiting.collect(async_plan(fn, items, options, spread=True), items)


def async_parallel_iter(
    fn: Callable[[T], Awaitable[R]], items: AnyIterable[T], **options: Unpack[AsyncOptions]
) -> AsyncGenerator[ItemResult[R], None]:
    """As `async_parallel_map`, but yields each result to `async for` as it finishes.

    Closing or dropping the iterator cancels the running calls.
    """
    return awaiting.stream(async_plan(fn, items, options, collects=False), items)
