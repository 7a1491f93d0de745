"""A private job whose only worker is this process.

The server sees only the items' indexes and claims. Items, values and exceptions stay here, and so
does the record of which items have finished, which is why none runs again after a lost connection.

Usually each item is an item of the job, and the worker has one slot for each of the map's workers.
So an attempt starts as soon as it has its tokens.

A map with no limits and no client has no tokens to take, and a quick call costs less than its trip
through the scheduler. So it is batched: one item of the job starts the first attempts of all the
items that have been read. An item gets its own place in the job only once it needs a retry.
"""

import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from .. import _native
from .._claims import Claim, EncodedLimit, claim_list
from .arguments import MAX_SECONDS, MAX_SLOTS, ClaimsOfItem
from .errors import Permanent, Throttled, task_failed
from .results import Outcome
from .retry import Retry
from .run import Deliver
from .spec import JobSpec, encode_retry
from .task import Task

# This is a batch's number in the job, which no index reaches. One batch is requested at a time.
_BATCH = 2**63
# This is the server's default for --max-pause.
_MAX_PAUSE_SECONDS = 86400.0


@dataclass(kw_only=True)
class LocalSettings:
    """What a local job needs to know of its map's options."""

    connect: Callable[[], _native.Connection]
    name: str
    workers: int
    window: int
    rate_limit: EncodedLimit | None
    claims: list[Claim]
    claims_of: ClaimsOfItem | None
    retry: Retry | None
    is_batched: bool


class LocalItem(Task):
    """An item that has no outcome yet. It is also the `Task` of each of its attempts."""

    __slots__ = ("failures", "index", "is_in_job", "item", "job", "started", "throttle")

    def __init__(self, job: "LocalJob", index: int, item: Any) -> None:
        self.job = job
        self.index = index
        self.item = item
        self.attempt = 0
        self.failures = 0
        self.is_in_job = False
        self.started = 0.0
        self.throttle: Throttled | None = None

    @property
    def item_id(self) -> str:
        return str(self.index)

    @property
    def cancelled(self) -> bool:
        return self.job.is_closed

    def _adjust(self, key: str, tokens: int) -> None:
        self.job.adjust(self, key, tokens)

    def outcome(self, value: object, error: Exception | None) -> Outcome:
        duration = monotonic() - self.started if self.attempt else 0.0
        return self.index, value, error, self.attempt, duration


class Executor(Protocol):
    """Makes attempts, no more at once than the map's workers, and reports each to its job."""

    def start(self, item: LocalItem) -> None: ...
    def close(self) -> None: ...
    def join(self) -> None: ...
    async def wait_closed(self, seconds: float | None) -> None: ...


class LocalJob:
    """Implements `Job`. It takes no lock, so that an exiting interpreter can always close it."""

    is_full = False
    has_aborted_items = False

    def __init__(
        self, settings: LocalSettings, executor: Executor, deliver: Deliver, deadline: float
    ) -> None:
        self._settings = settings
        self._executor = executor
        self._deadline = deadline
        self._pending: dict[int, LocalItem] = {}
        # A thread may be suspended between taking an item from `_pending` and delivering it.
        self._undelivered: set[int] = set()
        self._unsent: list[int] = []
        self._unsent_claims: list[list[Claim]] = []
        self._next_batch: deque[int] = deque()
        self._is_batch_requested = False
        # The items that are joining the job, each with the end of the pause that it asked for.
        self._joining: dict[int, float | None] = {}
        self._has_input_ended = False
        self.deliver = deliver
        self.has_results = False
        self.is_closed = False
        self.paused_until = 0.0
        """The items of a batch that has started already must not run before this."""

        spec = JobSpec(
            # An older server ignores the token, and there the name keeps other workers away.
            handler=f"python-{secrets.token_hex(16)}",
            name=settings.name,
            window=settings.window,
            rate_limit=settings.rate_limit,
            claims=settings.claims,
            retry=encode_retry(settings.retry, by_name=False),
            # A lost worker is only a lost connection, and no fault of the item.
            max_worker_losses=2**32 - 1,
        )
        slots = min(settings.window, MAX_SLOTS) if settings.is_batched else settings.workers
        token = secrets.token_bytes(32)
        self._native = _native.LocalJob(settings.connect(), spec, token, slots)

    def add(self, index: int, item: Any) -> None:
        if self._settings.claims_of is not None:
            try:
                self._unsent_claims.append(claim_list(self._settings.claims_of(item)))
            except Exception as error:
                self.deliver((index, None, error, 0, 0.0))
                return
        self._pending[index] = LocalItem(self, index, item)
        self._undelivered.add(index)
        self._unsent.append(index)

    def flush(self) -> None:
        if not self._unsent:
            return
        numbers, claims = self._unsent, self._unsent_claims
        self._unsent, self._unsent_claims = [], []
        if not self._settings.is_batched:
            self._native.submit(numbers, claims)
            return
        self._next_batch.extend(numbers)
        if not self._is_batch_requested:
            self._is_batch_requested = True
            self._native.submit([_BATCH], [])

    def end_input(self) -> None:
        self._has_input_ended = True
        self._end_if_done()

    def receive(self) -> _native.Operation[list[Any] | None]:
        return self._native.receive()

    def handle(self, events: list[Any]) -> None:
        for event in events:
            if isinstance(event, tuple):
                index, failure = event
                if item := self._pending.get(index):
                    error = item.throttle if failure[1] == "throttled" else None
                    self._finish(item, None, error or task_failed(*failure))
            elif event == _BATCH:
                self._start_batch()
            elif event in self._joining:
                # This task stands for the first attempt, which has failed already.
                self._ask_for_retry(event, self._joining.pop(event))
            elif item := self._pending.get(event):
                item.is_in_job = True
                self._executor.start(item)
            else:
                # The item has finished, but its answer was lost with a connection.
                self._native.succeed(event)

    def begin(self, item: LocalItem) -> bool:
        """Counts an attempt that is about to start. Returns False if it must not."""
        now = monotonic()
        if self.is_closed or now >= self._deadline:
            return False
        if not item.attempt:
            item.started = now
        item.attempt += 1
        return True

    def succeed(self, item: LocalItem, value: object) -> None:
        self._finish(item, value, None)
        if item.is_in_job:
            self._native.succeed(item.index)

    def fail(self, item: LocalItem, error: Exception) -> None:
        paused_until = None
        if isinstance(error, Throttled):
            item.throttle = error
            paused_until = monotonic() + min(error.retry_after, MAX_SECONDS)
            if self._settings.is_batched:
                latest = monotonic() + _MAX_PAUSE_SECONDS
                self.paused_until = min(max(self.paused_until, paused_until), latest)
        elif not self._count_failure(item, error):
            self._finish(item, None, error)
            if item.is_in_job:
                self._native.fail(item.index, True, None)
            return
        if item.is_in_job:
            self._ask_for_retry(item.index, paused_until)
        else:
            self._joining[item.index] = paused_until
            self._native.submit([item.index], [])

    def adjust(self, item: LocalItem, key: str, tokens: int) -> None:
        self._native.adjust(item.index, key, tokens)

    def unfinished(self, index: int, error: Exception) -> Outcome:
        item = self._pending.get(index)
        return item.outcome(None, error) if item else (index, None, error, 0, 0.0)

    def close(self) -> None:
        if not self.is_closed:
            self.is_closed = True
            self._native.close()
            self._executor.close()

    def join(self) -> None:
        self._executor.join()

    async def wait_closed(self, seconds: float | None) -> None:
        await self._executor.wait_closed(seconds)

    def _start_batch(self) -> None:
        self._native.succeed(_BATCH)
        # This is cleared first, so that an item that is queued meanwhile is never left behind.
        self._is_batch_requested = False
        while self._next_batch:
            self._executor.start(self._pending[self._next_batch.popleft()])

    def _count_failure(self, item: LocalItem, error: Exception) -> bool:
        """Returns whether to retry. The server's own count starts again with each connection."""
        item.failures += 1
        retry = self._settings.retry
        return (
            retry is not None
            and item.failures < retry.attempts
            and not isinstance(error, Permanent)
            and (retry.on is None or isinstance(error, retry.on))
        )

    def _ask_for_retry(self, index: int, paused_until: float | None) -> None:
        retry_after = None if paused_until is None else max(paused_until - monotonic(), 0.0)
        self._native.fail(index, False, retry_after)

    def _finish(self, item: LocalItem, value: object, error: Exception | None) -> None:
        """Delivers an outcome. This precedes the answer, so that a resent item is seen as done."""
        if self._pending.pop(item.index, None) is not None:
            self.has_results = True
            self.deliver(item.outcome(value, error))
            self._undelivered.discard(item.index)
        if self._has_input_ended:
            self._end_if_done()

    def _end_if_done(self) -> None:
        """Ends the job's input once every outcome is delivered, so that none follows its end."""
        if not self._undelivered:
            self._native.end_input()
