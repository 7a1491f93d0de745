"""Limits and claims: the arguments of limiter calls."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from ._arguments import UINT64, number, whole
from ._native import EncodedClaim

_PERIOD_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0}


@dataclass(frozen=True)
class RateLimit:
    """A token bucket that gains `count` tokens each `per`, and holds at most `burst`.

    The default `burst` of 1 spaces calls evenly.
    """

    count: float
    per: Literal["second", "minute", "hour", "day"] = "second"
    burst: int = 1

    def __post_init__(self) -> None:
        _rate(self.count, "count")
        if self.per not in _PERIOD_SECONDS:
            raise ValueError(f'per must be "second", "minute", "hour" or "day", not {self.per!r}')
        whole(self.burst, "burst", UINT64[1:])

    @property
    def per_second(self) -> float:
        """The number of tokens gained each second."""
        return self.count / _PERIOD_SECONDS[self.per]


Limit: TypeAlias = str | float | RateLimit
EncodedLimit: TypeAlias = str | tuple[float, float, int]


def encode_limit(limit: Limit | None, name: str = "limit") -> EncodedLimit | None:
    """Returns a limit as the native module takes it: its notation, or a token bucket's numbers."""
    if limit is None or isinstance(limit, str):
        return limit
    if isinstance(limit, RateLimit):
        return limit.count, _PERIOD_SECONDS[limit.per], limit.burst
    try:
        return _rate(limit, name), 1.0, 1
    except TypeError:
        raise TypeError(
            f'{name} must be a string such as "100/minute", a number of calls a second or a '
            f"RateLimit, not {type(limit).__name__}"
        ) from None


def _rate(value: float, name: str) -> float:
    rate = number(value, name)
    if not 0 < rate < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return rate


@dataclass(frozen=True)
class Claim:
    """A request for `tokens` from the bucket `key`. A claim of zero tokens only reads the bucket.

    `limit` applies unless the server's configuration has one for the key. It is a string such as
    "100/minute sliding; 8 concurrent", a number of tokens a second, or a `RateLimit`.

    `headroom` is the number of tokens that must remain afterwards, for more urgent callers.
    """

    key: str
    limit: Limit | None = None
    _: KW_ONLY
    tokens: int = 1
    headroom: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.key, str):
            raise TypeError(f"key must be a string, not {type(self.key).__name__}")
        # The native module reads this attribute. It is not a field, so it is not compared or shown.
        self.__dict__["_encoded"] = EncodedClaim(
            self.key,
            encode_limit(self.limit),
            whole(self.tokens, "tokens"),
            whole(self.headroom, "headroom"),
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_encoded"}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self.__post_init__()


Claims: TypeAlias = Claim | str | Iterable[Claim | str]


def claim_list(claims: Claims | None) -> list[Claim]:
    """Returns one claim, several or none as a list."""
    if claims is None:
        return []
    if isinstance(claims, str) or not isinstance(claims, Iterable):
        claims = [claims]
    result = [Claim(claim) if isinstance(claim, str) else claim for claim in claims]
    for claim in result:
        if not isinstance(claim, Claim):
            raise TypeError(f"claims must be Claims or keys, not {type(claim).__name__}")
    return result
