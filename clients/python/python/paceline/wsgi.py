"""Rate-limits the requests to a WSGI app, such as Flask's or Django's."""

from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._arguments import Seconds
from ._claims import Claims
from ._client import AsyncClient, Client
from ._middleware import Admission, Gate, OnFailure

__all__ = ["RateLimitMiddleware"]


class RateLimitMiddleware:
    """Answers 429 with Retry-After to a request over its limit, and adds the RateLimit headers.

    A request holds any slots until its response ends.
    """

    def __init__(
        self,
        app: WSGIApplication,
        *,
        client: Client | AsyncClient,
        claims: Callable[[WSGIEnvironment], Claims | None],
        on_failure: OnFailure = "allow",
        timeout: Seconds = 0.5,
        max_wait: Seconds = 0,
    ) -> None:
        """Wraps an app.

        `claims` gets a request's environ. It returns a key, a `Claim`, several of them, or `None`
        to serve the request without asking the limiter.

        If the limiter makes no decision within `timeout`, `on_failure` serves the request or
        answers 503. A request whose tokens can come within `max_wait` is delayed, not refused.
        """
        if not callable(claims):
            kind = type(claims).__name__
            raise TypeError(f"claims must be a function of the environ, not {kind}")
        self.app = app
        self._claims = claims
        self._gate = Gate(client, on_failure, timeout, max_wait)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        content_type = environ.get("CONTENT_TYPE", "").encode(errors="replace")
        call = self._gate.ask(self._claims(environ), content_type)
        if call is None:
            return self.app(environ, start_response)
        admission = self._gate.admission(call.wait())
        if admission.refusal is not None:
            status = HTTPStatus(admission.refusal)
            start_response(f"{status.value} {status.phrase}", admission.headers)
            return []

        def start_with_limits(
            status: str, headers: list[tuple[str, str]], exc_info: Any = None
        ) -> Any:
            added = admission.headers_missing_from(name for name, _ in headers)
            return start_response(status, [*headers, *added], exc_info)

        try:
            body = self.app(environ, start_with_limits)
        except BaseException:
            admission.release()
            raise
        # A body that is not wrapped lets the server send a file or set a length by itself.
        return body if admission.lease is None else _Body(body, admission)


class _Body:
    """A response's body, which frees the request's slots when it ends or the server closes it."""

    def __init__(self, chunks: Iterable[bytes], admission: Admission) -> None:
        self._chunks = chunks
        self._admission = admission

    def __iter__(self) -> Iterator[bytes]:
        # `yield from` would close the app's body a second time if this generator is dropped.
        for chunk in self._chunks:  # noqa: UP028
            yield chunk
        self._admission.release()

    def close(self) -> None:
        try:
            if hasattr(self._chunks, "close"):
                self._chunks.close()
        finally:
            self._admission.release()
