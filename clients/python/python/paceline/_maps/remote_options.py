"""The options of a job that runs on workers, whether it is a map or a stored job."""

from collections.abc import Callable
from typing import Any, TypedDict

from .._arguments import INT32, UINT32, Seconds, seconds, whole
from .._claims import Claims, Limit, encode_limit
from .._native import Connection
from .arguments import MAX_SECONDS, MAX_WINDOW, ClaimsOfItem, one_of, time_limit
from .formats import FormatName, format_named
from .remote_job import RemoteSettings
from .retry import Retry
from .spec import JobSpec, encode_retry, split_claims


class JobOptions(TypedDict, total=False):
    """The options of `Client.submit`, which `Client.map` has too."""

    format: FormatName
    item_id: Callable[[Any], object] | None
    concurrency: int | None
    workers: int | None
    rate_limit: Limit | None
    claims: Claims | ClaimsOfItem | None
    retry: Retry | None
    timeout: Seconds | None
    task_timeout: Seconds | None
    batch_size: int | None
    window_size: int | None
    window: int | None
    max_errors: int | None
    priority: int
    worker_wait: Seconds | None
    max_worker_losses: int | None
    max_throttles: int | None
    name: str


def remote_settings(
    connection: Connection, handler: str, options: JobOptions, *, spread: bool = False
) -> RemoteSettings:
    """Checks the options' values. Those that are not set are left to the server's defaults."""
    if not isinstance(handler, str):
        raise TypeError(
            f"handler must be a name, not {type(handler).__name__}: "
            "to run a function of this process, use parallel_map"
        )
    format_name = options.get("format", "json")
    if spread and format_name != "json":
        raise ValueError('starmap sends JSON arrays: use map with other formats than "json"')
    window = one_of(
        batch_size=options.get("batch_size"),
        window_size=options.get("window_size"),
        window=options.get("window"),
    )
    concurrency = one_of(concurrency=options.get("concurrency"), workers=options.get("workers"))
    claims, claims_of = split_claims(options.get("claims"))
    spec = JobSpec(
        handler=handler,
        name=options.get("name", ""),
        window=min(window or 0, MAX_WINDOW),
        concurrency=concurrency or 0,
        rate_limit=encode_limit(options.get("rate_limit"), "rate_limit"),
        claims=claims,
        retry=encode_retry(options.get("retry"), by_name=True),
        task_timeout=time_limit(options.get("task_timeout"), "task_timeout"),
        timeout=time_limit(options.get("timeout"), "timeout"),
        max_errors=_optional(options.get("max_errors"), "max_errors") or 0,
        priority=whole(options.get("priority", 0), "priority", INT32),
        worker_wait=_worker_wait(options.get("worker_wait")),
        max_worker_losses=_optional(options.get("max_worker_losses"), "max_worker_losses"),
        max_throttles=_optional(options.get("max_throttles"), "max_throttles"),
    )
    return RemoteSettings(
        connection=connection,
        spec=spec,
        format=format_named(format_name),
        spread=spread,
        claims_of=claims_of,
        id_of=options.get("item_id"),
    )


def _optional(value: int | None, name: str) -> int | None:
    return None if value is None else whole(value, name, UINT32)


def _worker_wait(wait: Seconds | None) -> float | None:
    return None if wait is None else min(seconds(wait, "worker_wait"), MAX_SECONDS)
