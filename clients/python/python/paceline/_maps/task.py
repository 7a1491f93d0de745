"""What a function or handler can learn about the attempt that it is making."""

from contextvars import ContextVar

from .._arguments import INT64, whole


class Task:
    """One attempt at an item. `current_task()` returns it."""

    __slots__ = ("attempt",)

    attempt: int
    """The number of this attempt, from 1."""

    @property
    def item_id(self) -> str:
        """The item's id, which is the same in every attempt. It is the index unless one is set."""
        raise NotImplementedError

    @property
    def cancelled(self) -> bool:
        """Whether the result is no longer wanted. A long function that blocks should check this."""
        raise NotImplementedError

    def adjust(self, key: str, tokens: int) -> None:
        """Corrects a bucket that this attempt claimed, whether or not the attempt succeeds.

        Pass the estimate minus the real cost: positive `tokens` are refunded, and negative taken.
        """
        if not isinstance(key, str):
            raise TypeError(f"key must be a string, not {type(key).__name__}")
        self._adjust(key, whole(tokens, "tokens", INT64))

    def _adjust(self, key: str, tokens: int) -> None:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"Task(item_id={self.item_id!r}, attempt={self.attempt})"


CURRENT_TASK: ContextVar[Task] = ContextVar("paceline.current_task")


def current_task() -> Task:
    """Returns the attempt that the calling handler, or function of a local map, is making."""
    try:
        return CURRENT_TASK.get()
    except LookupError:
        raise RuntimeError(
            "there is no current task: call current_task() inside a handler or a mapped function"
        ) from None
