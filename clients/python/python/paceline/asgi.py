"""Rate-limits the requests to an ASGI app, such as FastAPI's, Starlette's or Django's."""

import inspect
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeAlias

from . import _bridge
from ._arguments import Seconds
from ._claims import Claims
from ._client import AsyncClient, Client
from ._middleware import Admission, Gate, OnFailure

__all__ = ["RateLimitMiddleware"]

_Scope: TypeAlias = MutableMapping[str, Any]
_Message: TypeAlias = MutableMapping[str, Any]
_Receive: TypeAlias = Callable[[], Awaitable[_Message]]
_Send: TypeAlias = Callable[[_Message], Awaitable[None]]


class RateLimitMiddleware:
    """Answers 429 with Retry-After to a request over its limit, and adds the RateLimit headers.

    A request holds any slots until its response ends. WebSockets and lifespan events pass through.
    """

    def __init__(
        self,
        app: Callable[..., Awaitable[None]],
        *,
        client: Client | AsyncClient,
        claims: Callable[[_Scope], Claims | Awaitable[Claims | None] | None],
        on_failure: OnFailure = "allow",
        timeout: Seconds = 0.5,
        max_wait: Seconds = 0,
    ) -> None:
        """Wraps an app.

        `claims` gets a request's scope, and may be async. It returns a key, a `Claim`, several of
        them, or `None` to serve the request without asking the limiter.

        If the limiter makes no decision within `timeout`, `on_failure` serves the request or
        answers 503. A request whose tokens can come within `max_wait` is delayed, not refused.
        """
        if not callable(claims):
            raise TypeError(f"claims must be a function of the scope, not {type(claims).__name__}")
        self.app = app
        self._claims = claims
        self._gate = Gate(client, on_failure, timeout, max_wait)

    async def __call__(self, scope: _Scope, receive: _Receive, send: _Send) -> None:
        admission = await self._admit(scope) if scope["type"] == "http" else None
        if admission is None:
            await self.app(scope, receive, send)
        elif admission.refusal is not None:
            status, headers = admission.refusal, _encode(admission.headers)
            await send({"type": "http.response.start", "status": status, "headers": headers})
            await send({"type": "http.response.body", "body": b""})
        else:
            try:
                await self.app(scope, receive, _sender(send, admission))
            finally:
                admission.release()

    async def _admit(self, scope: _Scope) -> Admission | None:
        claims = self._claims(scope)
        if inspect.isawaitable(claims):
            claims = await claims
        headers = scope.get("headers", ())
        content_type = next((value for name, value in headers if name == b"content-type"), b"")
        call = self._gate.ask(claims, content_type)
        return None if call is None else self._gate.admission(await _bridge.run(call))


def _sender(send: _Send, admission: Admission) -> _Send:
    async def send_with_limits(message: _Message) -> None:
        if message["type"] == "http.response.start":
            headers = list(message.get("headers", ()))
            added = admission.headers_missing_from(name.decode("latin-1") for name, _ in headers)
            message = {**message, "headers": headers + _encode(added)}
        await send(message)
        # The app may go on to run background tasks, which are not part of the response.
        if message["type"] == "http.response.body" and not message.get("more_body"):
            admission.release()

    return send_with_limits


def _encode(headers: list[tuple[str, str]]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), value.encode()) for name, value in headers]
