"""A private job whose only worker is this process.

The server sees only the items' indexes and claims. Items, values and exceptions stay here, and so
does the record of which items have finished, which is why none runs again after a lost connection.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any, Protocol

from .. import _native
from .._claims import Claim, EncodedLimit
from .arguments import MAX_SECONDS, MAX_SLOTS, MAX_WINDOW, ClaimsOfItem, claim_list
from .errors import Permanent, Throttled, task_failed
from .results import Outcome
from .retry import Retry
from .run import Deliver
from .spec import JobSpec, encode_retry
from .task import Task

# Where nothing is paced, no slot waits for a success, so this many are sent together.
_SUCCESSES_PER_BATCH = 128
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

    @property
    def is_paced(self) -> bool:
        return self.rate_limit is not None or bool(self.claims) or self.claims_of is not None


class LocalItem(Task):
    """An item that has no outcome yet. It is also the `Task` of each of its attempts."""

    __slots__ = ("failures", "index", "item", "job", "started", "throttle")

    def __init__(self, job: "LocalJob", index: int, item: Any) -> None:
        self.job = job
        self.index = index
        self.item = item
        self.attempt = 0
        self.failures = 0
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
    """Implements `Job`. It takes no lock, so that an exiting interpreter can always close it.

    A paced job has one slot for each worker, so an attempt starts as soon as it has its tokens.
    Any other has a slot for its whole window, so that no worker waits for a round trip.
    """

    is_full = False

    def __init__(
        self, settings: LocalSettings, executor: Executor, deliver: Deliver, deadline: float
    ) -> None:
        self._settings = settings
        self._executor = executor
        self._deadline = deadline
        self._pending: dict[int, LocalItem] = {}
        self._unsent: list[int] = []
        self._unsent_claims: list[list[Claim | str]] = []
        self.deliver = deliver
        self.has_results = False
        self.is_closed = False
        self.paused_until = 0.0
        """In an unpaced job, the attempts that have a slot already must not start before this."""

        batch = 1 if settings.is_paced else _SUCCESSES_PER_BATCH
        window = min(settings.window + batch, MAX_WINDOW)
        spec = JobSpec(
            # An older server ignores the token, and there the name keeps other workers away.
            handler=f"python-{secrets.token_hex(16)}",
            name=settings.name,
            window=window,
            rate_limit=settings.rate_limit,
            claims=settings.claims,
            retry=encode_retry(settings.retry, by_name=False),
            # A lost worker is only a lost connection, and no fault of the item.
            max_worker_losses=2**32 - 1,
        )
        slots = settings.workers if settings.is_paced else min(window, MAX_SLOTS)
        token = secrets.token_bytes(32)
        self._native = _native.LocalJob(settings.connect(), spec, token, slots, batch)

    def add(self, index: int, item: Any) -> None:
        if self._settings.claims_of is not None:
            try:
                self._unsent_claims.append(claim_list(self._settings.claims_of(item)))
            except Exception as error:
                self.deliver((index, None, error, 0, 0.0))
                return
        self._pending[index] = LocalItem(self, index, item)
        self._unsent.append(index)

    def flush(self) -> None:
        if self._unsent:
            self._native.submit(self._unsent, self._unsent_claims)
            self._unsent, self._unsent_claims = [], []

    def end_input(self) -> None:
        self._native.end_input()

    def receive(self) -> _native.Operation[list[Any] | None]:
        return self._native.receive()

    def handle(self, events: list[Any]) -> None:
        for event in events:
            if isinstance(event, tuple):
                index, failure = event
                if item := self._pending.get(index):
                    error = item.throttle if failure[1] == "throttled" else None
                    self._finish(item, None, error or task_failed(*failure))
            elif item := self._pending.get(event):
                self._executor.start(item)
            else:
                # The item has finished, but its answer was lost with a connection.
                self._native.succeed(event)
        self._send_successes_if_idle()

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
        self._native.succeed(item.index)
        self._send_successes_if_idle()

    def fail(self, item: LocalItem, error: Exception) -> None:
        if isinstance(error, Throttled):
            item.throttle = error
            if not self._settings.is_paced:
                until = monotonic() + min(error.retry_after, _MAX_PAUSE_SECONDS)
                self.paused_until = max(self.paused_until, until)
            self._native.fail(item.index, False, min(error.retry_after, MAX_SECONDS))
            return
        # The server's count of failures starts again with each connection, so this one decides.
        item.failures += 1
        retry = self._settings.retry
        is_final = (
            retry is None
            or item.failures >= retry.attempts
            or isinstance(error, Permanent)
            or not (retry.on is None or isinstance(error, retry.on))
        )
        if is_final:
            self._finish(item, None, error)
        self._native.fail(item.index, is_final, None)
        self._send_successes_if_idle()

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

    def _finish(self, item: LocalItem, value: object, error: Exception | None) -> None:
        """Delivers an outcome. This precedes the answer, so that a resent item is seen as done."""
        if self._pending.pop(item.index, None) is not None:
            self.has_results = True
            self.deliver(item.outcome(value, error))

    def _send_successes_if_idle(self) -> None:
        """With nothing left to run, the job may be waiting only for these answers."""
        if not self._pending:
            self._native.send_successes()
