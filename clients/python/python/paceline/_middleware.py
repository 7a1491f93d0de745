"""What the ASGI and WSGI middleware share. The Rust tower layer's code decides each request."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ._arguments import Seconds, seconds
from ._claims import Claims, claim_list
from ._client import AsyncClient, Client, as_sync
from ._native import Lease, Operation, Verdict

OnFailure: TypeAlias = Literal["allow", "refuse"]

_log = logging.getLogger("paceline")

# The server's own messages name these fixes, but they may quote a key, which may be a secret.
_FIXES = {
    "NO_LIMIT": "return Claim(key, limit) from `claims`, or configure the key on the server",
    "BAD_TOKEN": "pass the client a token that the server knows, or set PACELINE_TOKEN",
    "NOT_PERMITTED": "permit this client's keys and limits in the server's configuration",
    "SERVER_FULL": "claim fewer keys, or raise the server's bounds",
    "STORE_UNAVAILABLE": "check the server's connection to Redis",
}


@dataclass(frozen=True, slots=True)
class Admission:
    """What to do with one request."""

    refusal: int | None
    """The status of the empty response that refuses the request, or None to serve it."""
    headers: list[tuple[str, str]]
    """The headers of that response, or those to add to the app's. The names are in lower case."""
    lease: Lease | None

    def headers_missing_from(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """The app's own headers take precedence, because an inner limit may have refused."""
        present = {name.lower() for name in names}
        return [header for header in self.headers if header[0] not in present]

    def release(self) -> None:
        """Frees any slots, without waiting for the server."""
        if self.lease is not None:
            self.lease.start_release()


class Gate:
    """Asks the limiter about requests, and applies `on_failure` when it makes no decision."""

    def __init__(
        self,
        client: Client | AsyncClient,
        on_failure: OnFailure,
        timeout: Seconds,
        max_wait: Seconds,
    ) -> None:
        if on_failure not in ("allow", "refuse"):
            raise ValueError(f'on_failure must be "allow" or "refuse", not {on_failure!r}')
        self._connection = as_sync(client)._connection
        self._on_failure = on_failure
        self._timeout = seconds(timeout, "timeout")
        self._max_wait = seconds(max_wait, "max_wait")
        self._is_failing = False

    def ask(self, claims: Claims | None, content_type: bytes) -> "Operation[Verdict] | None":
        """Returns the call to make, or `None` if the request claims nothing."""
        listed = claim_list(claims)
        if not listed:
            return None
        return Verdict.ask(self._connection, listed, content_type, self._timeout, self._max_wait)

    def admission(self, verdict: Verdict) -> Admission:
        """Interprets the call's result."""
        self._log_change(verdict.failure)
        if verdict.refusal is None:
            return Admission(None, verdict.headers, verdict.take_lease())
        if verdict.failure is not None and self._on_failure == "allow":
            return Admission(None, [], None)
        return Admission(verdict.refusal, [*verdict.headers, ("content-length", "0")], None)

    def _log_change(self, failure: str | None) -> None:
        """Logs an outage when it starts and ends, and not for each request."""
        was_failing, self._is_failing = self._is_failing, failure is not None
        if failure is not None and not was_failing:
            message = "the rate limiter made no decision, and on_failure is %r: %s"
            cause = f"{failure}: {_FIXES[failure]}" if failure in _FIXES else failure
            _log.warning(message, self._on_failure, cause)
        elif failure is None and was_failing:
            _log.info("the rate limiter is making decisions again")
