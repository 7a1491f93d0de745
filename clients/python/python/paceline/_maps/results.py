"""What maps return: the result of one item, and those of a whole map."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar, overload

R = TypeVar("R")

# An item's index, value, error, attempts and duration. A tuple is the cheapest thing to make.
Outcome: TypeAlias = tuple[int, Any, Exception | None, int, float]

_UNSET: Any = object()


@dataclass(frozen=True, init=False)
class ItemResult(Generic[R]):
    """The outcome of one item: its `value`, which may be None, or its `error`.

    `index` is the item's position in the input. `duration` is the seconds from the start of its
    first attempt to its outcome.
    """

    index: int
    value: R | None
    error: Exception | None
    attempts: int
    duration: float

    def __init__(
        self,
        index: int,
        value: R = _UNSET,
        error: Exception = _UNSET,
        attempts: int = 1,
        duration: float = 0.0,
    ) -> None:
        if (value is _UNSET) == (error is _UNSET):
            raise ValueError("an ItemResult takes exactly one of value and error")
        if error is not _UNSET and not isinstance(error, Exception):
            raise ValueError(f"{error!r} is not an exception: pass it as value instead")
        self.__dict__.update(
            index=index,
            value=None if value is _UNSET else value,
            error=None if error is _UNSET else error,
            attempts=attempts,
            duration=duration,
        )

    @property
    def ok(self) -> bool:
        """Whether the item succeeded."""
        return self.error is None


def item_result(outcome: Outcome) -> ItemResult[Any]:
    """Returns an outcome as users see it."""
    index, value, error, attempts, duration = outcome
    return ItemResult(
        index,
        value if error is None else _UNSET,
        _UNSET if error is None else error,
        attempts,
        duration,
    )


class ParallelResult(Generic[R]):
    """A map's results, in input order.

    It reads like a list of the values. But if any item failed, iterating, indexing and `values()`
    raise an `ExceptionGroup`, so that no failure goes unnoticed.
    """

    __slots__ = ("_errors", "_unread_error", "_values")

    def __init__(self, values: Iterable[R] = ()) -> None:
        self._values = list(values)
        self._errors: dict[int, Exception] = {}
        # Why the rest of an input with no length was not read, if the map ended early.
        self._unread_error: Exception | None = None

    @property
    def ok(self) -> bool:
        """Whether the whole input was read, and every item succeeded."""
        return not self._errors and self._unread_error is None

    def values(self) -> list[R]:
        """Returns every value, or raises as `raise_on_failure` does."""
        self.raise_on_failure()
        return self._values.copy()

    def successes(self) -> list[tuple[int, R]]:
        """Returns the index and value of each item that succeeded."""
        return [pair for pair in enumerate(self._values) if pair[0] not in self._errors]

    def failures(self) -> list[tuple[int, Exception]]:
        """Returns the index and exception of each item that failed."""
        return sorted(self._errors.items())

    def raise_on_failure(self) -> None:
        """Raises an `ExceptionGroup` of the failed items' own exceptions, if there are any."""
        if self._errors:
            message = f"{len(self._errors)} of {len(self)} items failed"
            raise ExceptionGroup(message, [error for _, error in self.failures()])
        if self._unread_error is not None:
            message = f"the map ended after {len(self)} items, before the end of its input"
            raise ExceptionGroup(message, [self._unread_error])

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[R]:
        self.raise_on_failure()
        return iter(self._values)

    @overload
    def __getitem__(self, index: int) -> R: ...
    @overload
    def __getitem__(self, index: slice) -> list[R]: ...
    def __getitem__(self, index: int | slice) -> R | list[R]:
        self.raise_on_failure()
        return self._values[index]

    def __repr__(self) -> str:
        if self.ok:
            return f"ParallelResult({self._values!r})"
        failed = len(self._errors)
        unread = "" if self._unread_error is None else ", more unread"
        return f"ParallelResult({len(self) - failed} ok, {failed} failed{unread})"


class Collector:
    """Puts outcomes, which come in any order, into a `ParallelResult`."""

    def __init__(self) -> None:
        self._result: ParallelResult[Any] = ParallelResult()

    def add(self, outcome: Outcome) -> None:
        index, values = outcome[0], self._result._values
        if index == len(values):
            values.append(outcome[1])
        else:
            values.extend([None] * (index + 1 - len(values)))
            values[index] = outcome[1]
        if outcome[2] is not None:
            self._result._errors[index] = outcome[2]

    def finish(self, unread_error: Exception | None) -> ParallelResult[Any]:
        self._result._unread_error = unread_error
        return self._result
