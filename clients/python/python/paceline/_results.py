"""The results of limiter calls, and the slots that they hold."""

import atexit
import warnings
from collections.abc import Awaitable, Coroutine
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from . import _bridge
from ._errors import RateLimited
from ._native import Lease, Outcome, release_all

if TYPE_CHECKING:
    from ._native import _BucketFields


@dataclass(frozen=True, slots=True)
class BucketState:
    """A bucket just after a call. For a key with several limits, it describes the tightest."""

    key: str
    remaining: float
    """The tokens left. This is negative in debt, and infinite for an unlimited key."""
    capacity: int | None
    """The most tokens that the bucket holds, or None for an unlimited key."""
    full_after: float
    """The seconds until the bucket is full, if nothing more is taken."""
    paused_for: float | None
    """The seconds until the bucket's pause ends, or None if it is not paused."""
    exceeded: bool
    """Whether this bucket refused the call, or would have if its limit were not a shadow limit."""
    limit: str | None
    """The limit that these fields describe, such as "8 concurrent", or None if there is none."""
    parts: tuple["BucketState", ...] = ()
    """The state of each limit, if the key has several."""


def bucket_state(native: "_BucketFields") -> BucketState:
    fields, parts = native
    return BucketState(*fields, tuple(BucketState(*part) for part in parts))


@atexit.register
def _release_at_exit() -> None:
    """Frees the process's slots now, as others would otherwise wait for its leases to expire."""
    if operation := release_all():
        operation.wait()


class _Slots:
    """Warns about a lease that is dropped unreleased. Results with no lease need no finalizer."""

    __slots__ = ("_outcome", "lease")

    def __init__(self, lease: Lease, outcome: Outcome) -> None:
        self.lease = lease
        self._outcome = outcome

    def __del__(self) -> None:
        if self.lease.start_release():
            keys = ", ".join(repr(bucket_state(it).key) for it in self._outcome.buckets())
            warnings.warn(
                f"the slots of a call on {keys} were never released: "
                "use its result in a `with` block, or call release() on it",
                ResourceWarning,
                stacklevel=2,
            )


class _Release(_bridge.CoroutineWrapper[None]):
    """Waits for a release that has already started, so awaiting it is optional."""

    __slots__ = ("_lease", "_waiting")

    def __init__(self, lease: Lease | None) -> None:
        self._lease = lease
        self._waiting: Coroutine[Any, Any, None] | None = None

    def _coroutine(self) -> Coroutine[Any, Any, None]:
        if self._waiting is None:
            self._waiting = self._wait()
        return self._waiting

    async def _wait(self) -> None:
        if self._lease is not None:
            await _bridge.run(self._lease.release())


class _Result:
    """What decisions and permits share. An `AsyncClient`'s work with `async with` too."""

    __slots__ = ("__weakref__", "_is_blocking", "_outcome", "_slots")

    def __init__(self, outcome: Outcome, is_blocking: bool) -> None:
        self._outcome = outcome
        self._is_blocking = is_blocking
        lease = outcome.take_lease()
        self._slots = None if lease is None else _Slots(lease, outcome)

    @property
    def buckets(self) -> list[BucketState]:
        """The state of each claim's bucket, in the order of the claims."""
        return [bucket_state(bucket) for bucket in self._outcome.buckets()]

    @property
    def lost(self) -> bool:
        """Whether the slots' lease expired or was revoked, so that others may have them now."""
        return self._slots is not None and self._slots.lease.lost

    def release(self) -> Awaitable[None]:
        """Frees any slots of `concurrent` limits. It never fails, and a second call does nothing.

        For a `Client`'s result it blocks until the server has answered. For an `AsyncClient`'s it
        returns at once, and can be awaited to wait for that answer.
        """
        if self._slots is None:
            return _Release(None)
        lease = self._slots.lease
        if self._is_blocking:
            lease.release().wait()
            return _Release(None)
        lease.start_release()
        return _Release(lease)

    def __enter__(self) -> Self:
        outcome = self._outcome
        if not outcome.allowed:
            keys = ", ".join(repr(bucket.key) for bucket in self.buckets if bucket.exceeded)
            message = f"rate limited on {keys}: try again in {outcome.retry_after:.3f} s"
            raise RateLimited(message, outcome.retry_after)
        return self

    def __exit__(self, *_: object) -> None:
        if self._slots is not None:
            self.release()

    async def __aenter__(self) -> Self:
        if self._is_blocking:
            # The next task's call would block the loop that this one needs to free its slots.
            self.release()
            raise TypeError(
                "a Client's calls block the event loop, so its results refuse `async with`: "
                "use AsyncClient"
            )
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        if self._slots is not None:
            await _bridge.run(self._slots.lease.release())


class Decision(_Result):
    """The answer to `try_consume`, which is true if the tokens were taken.

    As a context manager it holds any slots until the block ends, or raises `RateLimited` if the
    call was refused.
    """

    __slots__ = ()

    @property
    def allowed(self) -> bool:
        """Whether the tokens were taken."""
        return self._outcome.allowed

    @property
    def retry_after(self) -> float:
        """The seconds until a refused call would pass, if no one else takes tokens. Else zero."""
        return self._outcome.retry_after

    def __bool__(self) -> bool:
        return self._outcome.allowed

    def __repr__(self) -> str:
        return (
            f"Decision(allowed={self.allowed}, retry_after={self.retry_after}, "
            f"buckets={self.buckets})"
        )


class Permit(_Result):
    """The answer to `acquire`. As a context manager it holds any slots until the block ends."""

    __slots__ = ()

    @property
    def waited(self) -> float:
        """The seconds spent waiting for the tokens."""
        return self._outcome.waited

    def __repr__(self) -> str:
        return f"Permit(waited={self.waited}, buckets={self.buckets})"


class PendingPermit(_bridge.CoroutineWrapper[Permit]):
    """The call from `AsyncClient.acquire`. Await it, or use it with `async with`."""

    __slots__ = ("_acquiring", "_permit")

    def __init__(self, acquiring: Coroutine[Any, Any, Permit]) -> None:
        self._acquiring = acquiring

    def _coroutine(self) -> Coroutine[Any, Any, Permit]:
        return self._acquiring

    async def __aenter__(self) -> Permit:
        self._permit = await self._acquiring
        return self._permit

    async def __aexit__(self, *error: object) -> None:
        await self._permit.__aexit__(*error)

    # These are hidden so that a type checker still reports the mistake.
    if not TYPE_CHECKING:

        def __enter__(self) -> None:
            self.close()
            raise TypeError("an AsyncClient's acquire() must be awaited: use `async with`")

        def __exit__(self, *_: object) -> None:
            """Python looks for this before it calls `__enter__`."""
