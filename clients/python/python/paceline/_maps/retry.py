"""The policy for retrying failed items."""

import math
from dataclasses import dataclass

from .._arguments import Seconds, seconds
from .arguments import count


@dataclass(frozen=True)
class Retry:
    """Runs a failed item again, up to `attempts` times in all.

    The first delay is `backoff`, and each later one is twice as long, up to `max_delay`. `jitter`
    multiplies each by a random factor from 0.5 to 1.5.

    `on` limits retries to these exception classes and their subclasses. On a remote worker only a
    class's own name is matched.
    """

    attempts: int = 3
    backoff: Seconds = 1.0
    max_delay: Seconds = 60.0
    jitter: bool = True
    on: tuple[type[BaseException], ...] | None = None

    def __post_init__(self) -> None:
        count(self.attempts, "attempts")
        for name in ("backoff", "max_delay"):
            if seconds(getattr(self, name), name) == math.inf:
                raise ValueError(f"{name} must be finite")
        if self.on is not None:
            object.__setattr__(self, "on", _exception_classes(self.on))


def _exception_classes(on: object) -> tuple[type[BaseException], ...]:
    classes = tuple(on) if isinstance(on, tuple | list | set | frozenset) else (on,)
    for one in classes:
        if not (isinstance(one, type) and issubclass(one, BaseException)):
            raise TypeError(f"on must be a tuple of exception classes, but has {one!r}")
    return classes
