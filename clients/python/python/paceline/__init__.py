"""Rate limits shared between processes and machines, and parallel maps paced by them."""

from pkgutil import extend_path

from . import asgi as asgi
from . import http as http
from . import wsgi as wsgi
from ._claims import Claim, RateLimit
from ._client import AsyncClient, Client
from ._errors import Error, RateLimited, Rejected, Unavailable
from ._maps.decorators import async_parallel, parallel
from ._maps.errors import Permanent, TaskFailed, Throttled
from ._maps.local import (
    async_parallel_iter,
    async_parallel_map,
    async_parallel_starmap,
    parallel_iter,
    parallel_map,
    parallel_starmap,
)
from ._maps.results import ItemResult, ParallelResult
from ._maps.retry import Retry
from ._maps.task import Task, current_task
from ._maps.worker import Worker
from ._native import VERSION as _VERSION
from ._results import BucketState, Decision, Permit
from ._stored.handle import AsyncStoredJob, StoredJob
from ._stored.results import AsyncStoredResults, StoredResult, StoredResults
from ._stored.status import JobStatus

# Stubs that a user generated from the protos are in another `paceline` folder, as `paceline.v1`.
__path__ = extend_path(__path__, __name__)
__version__ = _VERSION

__all__ = [
    "AsyncClient",
    "AsyncStoredJob",
    "AsyncStoredResults",
    "BucketState",
    "Claim",
    "Client",
    "Decision",
    "Error",
    "ItemResult",
    "JobStatus",
    "ParallelResult",
    "Permanent",
    "Permit",
    "RateLimit",
    "RateLimited",
    "Rejected",
    "Retry",
    "StoredJob",
    "StoredResult",
    "StoredResults",
    "Task",
    "TaskFailed",
    "Throttled",
    "Unavailable",
    "Worker",
    "async_parallel",
    "async_parallel_iter",
    "async_parallel_map",
    "async_parallel_starmap",
    "current_task",
    "parallel",
    "parallel_iter",
    "parallel_map",
    "parallel_starmap",
]
