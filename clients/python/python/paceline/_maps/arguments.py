"""Checks of the arguments that maps and workers share."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from .._arguments import INT64, Seconds, seconds, whole
from .._claims import Claims

# The server's own bounds.
MAX_SLOTS = 100_000
MAX_WINDOW = 1_000_000
MAX_SECONDS = 10 * 365 * 86400.0

ClaimsOfItem: TypeAlias = Callable[[Any], Claims | None]


def count(value: int, name: str, most: int = 2**32 - 1) -> int:
    """Returns a positive integer, lowered to `most`."""
    result = whole(value, name, INT64)
    if result < 1:
        raise ValueError(f"{name} must be at least 1, not {result}")
    return min(result, most)


def time_limit(value: Seconds | None, name: str) -> float | None:
    """Returns a timeout in seconds, or None if there is no limit."""
    result = math.inf if value is None else seconds(value, name)
    return None if result == math.inf else min(result, MAX_SECONDS)


def one_of(**aliases: int | None) -> int | None:
    """Returns the count that was passed under any of an option's names."""
    passed = {name: value for name, value in aliases.items() if value is not None}
    if len(passed) > 1:
        raise TypeError(f"{' and '.join(passed)} are the same option: pass only one")
    return next((count(value, name) for name, value in passed.items()), None)


def check_names(options: Iterable[str], known: frozenset[str]) -> None:
    """Refuses a mistyped option as Python refuses a mistyped keyword."""
    for name in options:
        if name not in known:
            raise TypeError(
                f"got an unexpected keyword argument {name!r}: use {', '.join(sorted(known))}"
            )


def is_async(function: Callable[..., object]) -> bool:
    """Returns whether a call returns a coroutine, also for an object with an async `__call__`."""
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(
        type(function).__call__
    )
