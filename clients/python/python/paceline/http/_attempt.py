"""One HTTP request's use of a quota, from its wait for tokens to its real cost."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from .._arguments import whole
from .._claims import Claim
from .._client import AsyncClient
from .._errors import Error, Rejected
from .._native import Signals
from .._results import Permit
from ._blocking import BlockingClient
from ._usage import CompressedReader, Usage, UsageReader, reader_for

# The server accepts no larger claim or adjustment.
_MAX_TOKENS = 10**12
_NO_COST = Usage(0, is_final=True)

_log = logging.getLogger("paceline")


@dataclass(frozen=True)
class Pacer:
    """A quota's settings, with the client that either its blocking or its async callers use."""

    client: AsyncClient | BlockingClient
    requests: Claim | None
    tokens: Claim | None
    estimate: Callable[[bytes], int]
    max_wait: float | None
    priority: int

    async def start(self, body: bytes | None) -> "Attempt":
        """Waits until a request may be sent. `body` is `None` if it is streamed."""
        if self.tokens is None:
            return Attempt(self, await self._acquire(None), None)
        estimate = whole(self.estimate(body or b""), "the result of estimate")
        # Even a request with no estimate claims a token, because a claim of none ignores a pause.
        wanted = replace(self.tokens, tokens=min(max(estimate, self.tokens.tokens), _MAX_TOKENS))
        permit, claimed = await self._acquire_up_to(wanted)
        balance = permit.buckets[-1].remaining
        try:
            if debt := wanted.tokens - claimed:
                state = await self.client.adjust(wanted.key, -debt, limit=wanted.limit)
                balance = state.remaining
        except BaseException:
            permit.release()
            raise
        # A request with no body only fetches an earlier result, whose usage was charged then.
        return Attempt(self, permit, _Charge(wanted, balance, has_usage=body != b""))

    async def _acquire_up_to(self, claim: Claim) -> tuple[Permit, int]:
        """Acquires as many of the tokens as fit in their bucket, and returns that number too."""
        try:
            return await self._acquire(claim), claim.tokens
        except Rejected as error:
            if error.reason != "EXCEEDS_CAPACITY":
                raise
            # Only the server knows the capacity, since its configuration may set or change it.
            state = await self.client.adjust(claim.key, limit=claim.limit)
            most = min(part.capacity or 0 for part in state.parts or [state]) - claim.headroom
            if not 0 < most < claim.tokens:
                raise
        return await self._acquire(replace(claim, tokens=most)), most

    async def _acquire(self, tokens: Claim | None) -> Permit:
        claims = filter(None, (self.requests, tokens))
        return await self.client.acquire(*claims, max_wait=self.max_wait, priority=self.priority)


@dataclass(frozen=True)
class _Charge:
    """The tokens that a request was charged before it was sent."""

    claim: Claim
    balance_after: float
    has_usage: bool

    def correction(self, usage: Usage, reported: int | None) -> int:
        """Returns the tokens to refund, or if negative to charge, for the real cost.

        `reported` is what the provider had left after this request, and has already lowered the
        balance. The provider may keep its own estimate, so no refund goes above that. Nor is a
        cost charged again if the report has taken it.
        """
        excess = self.claim.tokens - min(usage.tokens, _MAX_TOKENS)
        if not usage.is_final:
            excess = min(excess, 0)
        if reported is None or math.isinf(self.balance_after):
            return excess
        balance = math.floor(self.balance_after)
        return min(balance + excess, reported) - min(balance, reported)


class Attempt:
    """A request that has its tokens. A transport reports its response, and then finishes it."""

    def __init__(self, pacer: Pacer, permit: Permit, charge: _Charge | None) -> None:
        self._pacer = pacer
        self._permit: Permit | None = permit
        self._charge = charge
        self._reported_tokens: int | None = None
        self._reader: UsageReader | None = None

    async def report(self, status: int, headers: Iterable[tuple[str, str]], body: bytes) -> bool:
        """Follows what a response says about the limits. Returns whether the quota is spent."""
        signals = Signals(status, list(headers), body)
        self._reported_tokens = signals.tokens
        requests, tokens = self._pacer.requests, self._pacer.tokens
        with _logging_errors():
            await self._pause(requests, signals.pause)
            await self._lower(requests, signals.requests, signals.resets_after)
            await self._lower(tokens, signals.tokens, None)
            # After any other server error, the provider may have done the work and counted it.
            if 300 <= status < 500 or signals.pause is not None:
                await self._settle(_NO_COST)
            # This comes last, because a paused bucket accepts no refund.
            await self._pause(tokens, signals.pause)
        return signals.is_spent

    def expect_body(
        self, content_type: str, decompress: Callable[[list[bytes]], Iterable[bytes]] | None = None
    ) -> None:
        """Prepares to look for a usage. `decompress` is needed if the chunks will be compressed."""
        if self._charge is None or not self._charge.has_usage:
            return
        self._reader = reader_for(content_type)
        if self._reader is not None and decompress is not None:
            self._reader = CompressedReader(self._reader, decompress)

    def feed(self, chunk: bytes) -> None:
        """Takes the next part of the body, as the caller reads it."""
        if self._reader is not None:
            self._reader.feed(chunk)

    async def finish(self, *, was_sent: bool = True) -> None:
        """Settles the real cost if it is known, and frees any slots. A second call does nothing."""
        permit, self._permit = self._permit, None
        reader, self._reader = self._reader, None
        if permit is None:
            return
        # The slots are freed last, so that their next holder finds the corrected balance.
        try:
            with _logging_errors():
                if not was_sent:
                    await self._settle(_NO_COST)
                elif reader is not None:
                    await self._settle(reader.finish())
        finally:
            released = permit.release()
        await released

    async def _pause(self, claim: Claim | None, seconds: float | None) -> None:
        if claim is not None and seconds:
            await self._pacer.client.pause(claim.key, seconds, limit=claim.limit)

    async def _lower(
        self, claim: Claim | None, left: int | None, resets_after: float | None
    ) -> None:
        if claim is not None and left is not None:
            at_most = min(left, _MAX_TOKENS)
            await self._pacer.client.adjust(
                claim.key, limit=claim.limit, at_most=at_most, resets_after=resets_after
            )

    async def _settle(self, usage: Usage | None) -> None:
        if self._charge is None or usage is None:
            return
        charge, self._charge = self._charge, None
        claim, reported = charge.claim, self._reported_tokens
        if tokens := charge.correction(usage, reported):
            # Concurrent requests may each see room for a refund, so the report caps their sum.
            at_most = min(reported, _MAX_TOKENS) if reported is not None and tokens > 0 else None
            await self._pacer.client.adjust(claim.key, tokens, limit=claim.limit, at_most=at_most)


@contextlib.contextmanager
def _logging_errors() -> Iterator[None]:
    """The caller has paid for its response, so a failure of the limiter must not lose it."""
    try:
        yield
    except Error as error:
        _log.warning("a response was not reported to the rate limiter: %s", error)
