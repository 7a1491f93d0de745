"""Checks of numeric arguments, with errors that name the argument."""

import operator
from datetime import timedelta
from numbers import Real
from typing import TypeAlias

Seconds: TypeAlias = float | timedelta

# The ranges of the protocol's integer fields.
INT32 = range(-(2**31), 2**31)
INT64 = range(-(2**63), 2**63)
UINT32 = range(2**32)
UINT64 = range(2**64)


def number(value: float, name: str) -> float:
    """Returns a real number as a float."""
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large") from None


def seconds(value: Seconds, name: str) -> float:
    """Returns a time that is not negative, in seconds."""
    result = value.total_seconds() if isinstance(value, timedelta) else number(value, name)
    if not result >= 0:
        raise ValueError(f"{name} must be zero or more seconds, not {value!r}")
    return result


def whole(value: int, name: str, allowed: range = UINT64) -> int:
    """Returns an integer that is in the range."""
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}") from None
    if result not in allowed:
        raise ValueError(f"{name} must be from {allowed[0]} to {allowed[-1]}, not {result}")
    return result
