"""The paced transport for httpx and httpx2.

The two libraries have the same interface, but each checks for its own base classes. So the classes
here get their bases from whichever library the caller uses, and neither library is imported.
"""

import contextlib
import functools
import itertools
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from types import ModuleType
from typing import Any, Self

from ._attempt import Attempt, Pacer
from ._blocking import complete

_LIBRARIES = ("httpx", "httpx2")
_TOO_MANY_REQUESTS = 429
# This much of a 429's body is read before the response is returned. Real ones are under 2 KiB.
_MAX_ERROR_BYTES = 64 << 10


def paced_transport(inner: object, blocking: Pacer, awaiting: Pacer) -> object:
    """Wraps a transport in one of the same library."""
    for name in _LIBRARIES:
        library = sys.modules.get(name)
        if library is None:
            continue
        kinds = (library.BaseTransport, library.AsyncBaseTransport)
        if bases := tuple(kind for kind in kinds if isinstance(inner, kind)):
            return _with_bases(_Transport, *bases)(library, inner, blocking, awaiting)
    raise TypeError(
        "transport() takes a transport of httpx or httpx2, such as httpx2.HTTPTransport(), "
        f"not {type(inner).__name__}"
    )


@functools.cache
def _with_bases(cls: type, *bases: type) -> type:
    return type(cls.__name__, (cls, *bases), {"__module__": __name__})


class _Transport:
    def __init__(self, library: ModuleType, inner: Any, blocking: Pacer, awaiting: Pacer) -> None:
        self._library = library
        self._inner = inner
        self._blocking = blocking
        self._awaiting = awaiting

    def handle_request(self, request: Any) -> Any:
        attempt = complete(self._blocking.start(self._body_of(request)))
        try:
            response = self._inner.handle_request(request)
        except BaseException as error:
            complete(attempt.finish(was_sent=self._may_have_sent(error)))
            raise
        body = _with_bases(_Body, self._library.SyncByteStream)(response.stream, attempt)
        try:
            try:
                if _has_unread_error(response):
                    body.read_ahead()
            finally:
                complete(self._report(attempt, response, body.start))
        except BaseException:
            body.close()
            raise
        response.stream = body
        return response

    async def handle_async_request(self, request: Any) -> Any:
        attempt = await self._awaiting.start(self._body_of(request))
        try:
            response = await self._inner.handle_async_request(request)
        except BaseException as error:
            await attempt.finish(was_sent=self._may_have_sent(error))
            raise
        body = _with_bases(_AsyncBody, self._library.AsyncByteStream)(response.stream, attempt)
        try:
            try:
                if _has_unread_error(response):
                    await body.read_ahead()
            finally:
                await self._report(attempt, response, body.start)
        except BaseException:
            await body.aclose()
            raise
        response.stream = body
        return response

    def _body_of(self, request: Any) -> bytes | None:
        try:
            return bytes(request.content)
        except self._library.RequestNotRead:
            return None

    def _may_have_sent(self, error: BaseException) -> bool:
        library = self._library
        unsent = (library.ConnectError, library.ConnectTimeout, library.PoolTimeout)
        return not isinstance(error, unsent)

    async def _report(self, attempt: Attempt, response: Any, start: list[bytes]) -> None:
        headers = response.headers
        content_type, encoding = headers.get("content-type", ""), headers.get("content-encoding")
        decompress = functools.partial(self._decompress, encoding) if encoding else None
        # A mock or a cache may return a response that has been read, and that nobody will close.
        content = self._content_of(response)
        body = content or b"".join(decompress(start) if decompress and start else start)
        if await attempt.report(response.status_code, headers.multi_items(), body):
            headers["x-should-retry"] = "false"
        attempt.expect_body(content_type, decompress if content is None else None)
        if response.is_closed:
            attempt.feed(content or b"")
            await attempt.finish()

    def _content_of(self, response: Any) -> bytes | None:
        try:
            return bytes(response.content)
        except self._library.ResponseNotRead:
            return None

    def _decompress(self, encoding: str, chunks: list[bytes]) -> Iterator[bytes]:
        """The library decodes a copy, so every encoding that it asks for is understood."""
        headers = {"content-encoding": encoding}
        with contextlib.suppress(self._library.DecodingError):
            yield from self._library.Response(200, headers=headers, content=chunks).iter_bytes()

    def close(self) -> None:
        self._inner.close()

    def __enter__(self) -> Self:
        self._inner.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._inner.__exit__(*error)

    async def aclose(self) -> None:
        await self._inner.aclose()

    async def __aenter__(self) -> Self:
        await self._inner.__aenter__()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._inner.__aexit__(*error)


def _has_unread_error(response: Any) -> bool:
    """Only a 429's body is needed at once, because it may name a wait or a spent quota."""
    return response.status_code == _TOO_MANY_REQUESTS and not response.is_closed


class _Body:
    """Passes a body through unchanged, and finishes its attempt when it is closed or fails."""

    def __init__(self, stream: Any, attempt: Attempt) -> None:
        self.start: list[bytes] = []
        self._stream = stream
        self._rest: Iterator[bytes] | None = None
        self._attempt = attempt

    def read_ahead(self) -> None:
        self._rest, size = iter(self._stream), 0
        while size < _MAX_ERROR_BYTES and (chunk := next(self._rest, None)) is not None:
            self.start.append(chunk)
            size += len(chunk)

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in itertools.chain(self.start, self._rest or self._stream):
                self._attempt.feed(chunk)
                yield chunk
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        try:
            self._stream.close()
        finally:
            complete(self._attempt.finish())


class _AsyncBody:
    """As `_Body`, for an async transport."""

    def __init__(self, stream: Any, attempt: Attempt) -> None:
        self.start: list[bytes] = []
        self._stream = stream
        self._rest: AsyncIterator[bytes] | None = None
        self._attempt = attempt

    async def read_ahead(self) -> None:
        self._rest, size = aiter(self._stream), 0
        while size < _MAX_ERROR_BYTES and (chunk := await anext(self._rest, None)) is not None:
            self.start.append(chunk)
            size += len(chunk)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        rest = self._rest or aiter(self._stream)
        try:
            for chunk in self.start:
                yield chunk
            async for chunk in rest:
                self._attempt.feed(chunk)
                yield chunk
        except Exception:
            await self.aclose()
            raise
        finally:
            if isinstance(rest, AsyncGenerator):
                await rest.aclose()

    async def aclose(self) -> None:
        try:
            await self._stream.aclose()
        finally:
            await self._attempt.finish()
