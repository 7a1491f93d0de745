"""The paced adapter for requests. This module is imported only when an adapter is asked for."""

from collections.abc import Iterator
from typing import Any, Self

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import ConnectTimeoutError

from ._attempt import Attempt, Pacer
from ._blocking import complete


class PacedAdapter(HTTPAdapter):
    def __init__(self, pacer: Pacer, pool_maxsize: int) -> None:
        super().__init__(pool_maxsize=pool_maxsize)
        self._pacer = pacer

    def send(
        self, request: requests.PreparedRequest, *arguments: Any, **options: Any
    ) -> requests.Response:
        attempt = complete(self._pacer.start(_body_of(request)))
        try:
            response = super().send(request, *arguments, **options)
        except BaseException as error:
            complete(attempt.finish(was_sent=_may_have_sent(error)))
            raise
        try:
            _report(attempt, response)
        except BaseException:
            response.close()
            complete(attempt.finish())
            raise
        return response


def _body_of(request: requests.PreparedRequest) -> bytes | None:
    """Returns `None` for a file or a generator, which can be read only once."""
    body = request.body or b""
    if isinstance(body, str):
        return body.encode(errors="replace")
    return body if isinstance(body, bytes) else None


def _may_have_sent(error: BaseException) -> bool:
    # urllib3 derives its errors for a refused connection and an unknown host from this one.
    cause = getattr(error.args[0], "reason", None) if error.args else None
    return not isinstance(cause, ConnectTimeoutError)


def _report(attempt: Attempt, response: requests.Response) -> None:
    # Only a 429's body is needed at once, because it may name a wait or a spent quota.
    is_throttle = response.status_code == requests.codes.too_many_requests
    body = b""
    try:
        if is_throttle:
            body = response.content
    finally:
        if complete(attempt.report(response.status_code, response.headers.items(), body)):
            response.headers["x-should-retry"] = "false"
    if is_throttle:
        complete(attempt.finish())
    else:
        attempt.expect_body(response.headers.get("content-type", ""))
        response.raw = _Body(response.raw, attempt)


class _Body:
    """Wraps urllib3's response, and finishes its attempt when the body ends or is closed.

    requests has urllib3 decompress the body, so the attempt is fed plain chunks.
    """

    _raw: Any
    _attempt: Attempt

    def __init__(self, raw: Any, attempt: Attempt) -> None:
        self.__dict__.update(_raw=raw, _attempt=attempt)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raw, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._raw, name, value)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[bytes]:
        return self._observe(self._raw)

    def stream(self, *arguments: Any, **options: Any) -> Iterator[bytes]:
        return self._observe(self._raw.stream(*arguments, **options))

    def read(self, amt: int | None = None, *arguments: Any, **options: Any) -> bytes:
        try:
            chunk: bytes = self._raw.read(amt, *arguments, **options)
        except Exception:
            self._finish()
            raise
        self._attempt.feed(chunk)
        if amt is None or amt < 0 or len(chunk) < amt:
            self._finish()
        return chunk

    def close(self) -> None:
        try:
            self._raw.close()
        finally:
            self._finish()

    def release_conn(self) -> None:
        try:
            self._raw.release_conn()
        finally:
            self._finish()

    def _observe(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            for chunk in chunks:
                self._attempt.feed(chunk)
                yield chunk
        except Exception:
            self._finish()
            raise
        self._finish()

    def _finish(self) -> None:
        complete(self._attempt.finish())
