"""`Quota`, which hands out a paced transport for each HTTP library."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, overload

from .._arguments import INT32, Seconds, seconds, whole
from .._claims import Claim
from .._client import AsyncClient, Client, as_async, as_sync
from ._attempt import Pacer
from ._blocking import BlockingClient
from ._estimate import estimate_tokens
from ._httpx import paced_transport

if TYPE_CHECKING:
    import httpx
    import httpx2
    from requests.adapters import HTTPAdapter


class Quota:
    """A provider's limits, shared by every process that claims the same keys.

    Each HTTP request first waits for `requests`, and for its estimated cost from `tokens`. It holds
    any slots until its response is closed, and is then charged the cost in the response's `usage`.
    What the provider says is left lowers the balances, and a throttle pauses every caller.
    """

    def __init__(
        self,
        client: Client | AsyncClient,
        *,
        requests: Claim | str | None = None,
        tokens: Claim | str | None = None,
        estimate: Callable[[bytes], int] = estimate_tokens,
        max_wait: Seconds | None = None,
        priority: int = 0,
    ) -> None:
        """Creates a quota with either claim, or with both.

        `estimate` gets a request's body, which is empty if it is streamed, and returns its cost in
        tokens. `max_wait` and `priority` are as in `Client.acquire`.
        """
        requests, tokens = _claim(requests, "requests"), _claim(tokens, "tokens")
        if requests is None and tokens is None:
            raise ValueError("a Quota needs a claim: pass requests, tokens or both")
        if requests is not None and tokens is not None and requests.key == tokens.key:
            raise ValueError(f"requests and tokens both claim {tokens.key!r}: use two keys")
        if not callable(estimate):
            raise TypeError(f"estimate must be a function, not {type(estimate).__name__}")
        max_wait = None if max_wait is None else seconds(max_wait, "max_wait")
        settings = requests, tokens, estimate, max_wait, whole(priority, "priority", INT32)
        self._blocking = Pacer(BlockingClient(as_sync(client)), *settings)
        self._awaiting = Pacer(as_async(client), *settings)

    @overload
    def transport(self, inner: httpx2.BaseTransport) -> httpx2.BaseTransport: ...
    @overload
    def transport(self, inner: httpx2.AsyncBaseTransport) -> httpx2.AsyncBaseTransport: ...
    @overload
    def transport(self, inner: httpx.BaseTransport) -> httpx.BaseTransport: ...
    @overload
    def transport(self, inner: httpx.AsyncBaseTransport) -> httpx.AsyncBaseTransport: ...
    def transport(self, inner: Any) -> Any:
        """Wraps a sync or async transport of httpx or httpx2. The result never retries."""
        return paced_transport(inner, self._blocking, self._awaiting)

    def adapter(self, *, pool_maxsize: int = 10) -> HTTPAdapter:
        """Returns an adapter to mount on a `requests.Session`. It never retries.

        `pool_maxsize` is the number of connections that it keeps open to each host.
        """
        from ._requests import PacedAdapter

        return PacedAdapter(self._blocking, pool_maxsize)


def _claim(claim: Claim | str | None, name: str) -> Claim | None:
    if claim is None or isinstance(claim, Claim):
        return claim
    if isinstance(claim, str):
        return Claim(claim)
    raise TypeError(f"{name} must be a Claim or a key, not {type(claim).__name__}")
