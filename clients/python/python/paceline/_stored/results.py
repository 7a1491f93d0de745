"""The iterators over a stored job's results."""

from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from .. import _bridge
from .._maps.formats import Format
from .._maps.remote_job import decode_outcome
from .._maps.results import ItemResult
from .._native import ResultReader

R = TypeVar("R")


@dataclass(frozen=True)
class StoredResult(ItemResult[R]):
    """The outcome of a stored job's item."""

    id: str
    """The id that the item was submitted with, as by `item_id`. It is empty if it had none."""


class _BaseResults:
    """The position of a read. It never waits, so that both iterators can share it."""

    def __init__(
        self, open_reader: Callable[[str], ResultReader], format: Format, cursor: str
    ) -> None:
        self._open_reader = open_reader
        self._format = format
        self._reader: ResultReader | None = None
        # This holds one message from the server, and the next is not read until it is empty.
        self._batch: deque[tuple[Any, str, str]] = deque()
        self._cursor = cursor
        self._is_reading = False
        self._has_ended = False

    @property
    def cursor(self) -> str:
        """The position after the last result yielded, from which `results` can continue."""
        return self._cursor

    @property
    def _needs_batch(self) -> bool:
        return not (self._batch or self._has_ended)

    @contextmanager
    def _reading(self) -> Iterator[ResultReader]:
        if self._is_reading:
            raise RuntimeError("these results are being read already: call results() for another")
        try:
            self._is_reading = True
            self._reader = self._reader or self._open_reader(self._cursor)
            yield self._reader
        except BaseException:
            # An interrupted read may have lost a batch, so the next starts again from the cursor.
            self._reader = None
            raise
        finally:
            self._is_reading = False

    def _accept(self, batch: list[tuple[Any, str, str]]) -> None:
        if batch and not self._has_ended:
            self._batch.extend(batch)
        else:
            self._end()

    def _take(self) -> StoredResult[Any]:
        event, id, _ = self._batch[0]
        result = StoredResult(*decode_outcome(self._format, event), id)
        _, _, self._cursor = self._batch.popleft()
        return result

    def _end(self) -> None:
        self._has_ended = True
        self._reader = None
        self._batch.clear()


class StoredResults(_BaseResults, Iterator[StoredResult[Any]]):
    """Yields a stored job's results. After an error or Ctrl-C, it can go on where it was."""

    def __next__(self) -> StoredResult[Any]:
        if self._needs_batch:
            with self._reading() as reader:
                self._accept(reader.next_batch().wait())
        if not self._batch:
            raise StopIteration
        return self._take()

    def close(self) -> None:
        """Ends the read, as dropping the iterator does. The job goes on."""
        self._end()


class AsyncStoredResults(_BaseResults, AsyncIterator[StoredResult[Any]]):
    """`StoredResults` for `async for`. A cancelled `anext` loses no result."""

    async def __anext__(self) -> StoredResult[Any]:
        if self._needs_batch:
            with self._reading() as reader:
                self._accept(await _bridge.run(reader.next_batch()))
        if not self._batch:
            raise StopAsyncIteration
        return self._take()

    async def aclose(self) -> None:
        """As `StoredResults.close`."""
        self._end()
