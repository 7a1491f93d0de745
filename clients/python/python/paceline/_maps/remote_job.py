"""A job whose items run on other processes' workers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from .. import _native
from .._claims import Claim, claim_list
from .arguments import ClaimsOfItem
from .errors import TaskFailed, task_failed
from .formats import Format, Payload, describe, valid_text
from .results import Outcome
from .run import Deliver
from .spec import JobSpec

# No more items are read while the unfinished ones are this large, as in the Rust client.
_MAX_BYTES = 48 << 20

# An item's id, payload and claims, and why it cannot be sent, if so.
EncodedItem: TypeAlias = tuple[str, Payload, list[Claim], str | None]


@dataclass(kw_only=True)
class RemoteSettings:
    """What a remote job needs to know of its options."""

    connection: _native.Connection
    spec: JobSpec
    format: Format
    spread: bool
    claims_of: ClaimsOfItem | None
    id_of: Callable[[Any], object] | None


def encode_item(settings: RemoteSettings, index: int, item: Any) -> EncodedItem:
    """Returns an item as the native module takes it. An error fails only this item."""
    item_id = ""
    try:
        item_id = valid_text(str(index if settings.id_of is None else settings.id_of(item)))
        claims = [] if settings.claims_of is None else claim_list(settings.claims_of(item))
        payload = settings.format.encode(list(item) if settings.spread else item)
    except Exception as error:
        return item_id, None, [], f"{type(error).__name__}: {describe(error)}"
    return item_id, payload, claims, None


def decode_outcome(format: Format, event: Any) -> tuple[int, Any, TaskFailed | None, int, float]:
    """Returns the `Outcome` of a result from the native module."""
    index, payload, failure, attempts, duration = event
    value, error = None, failure and task_failed(*failure)
    if error is None:
        try:
            value = format.decode(payload)
        except Exception as problem:
            message = f"cannot read the value: {problem}"
            error = task_failed(message, "invalid", "", "INVALID_REQUEST")
    return index, value, error, attempts, duration


class RemoteJob:
    """Implements `Job`."""

    def __init__(self, settings: RemoteSettings, deliver: Deliver) -> None:
        self._settings = settings
        self._deliver = deliver
        self._unsent: list[EncodedItem] = []
        self._sizes: dict[int, int] = {}
        # Each of these is changed by one thread only.
        self._bytes_added = 0
        self._bytes_finished = 0
        self.has_results = False
        self.has_aborted_items = False
        self._native = _native.RemoteJob(settings.connection, settings.spec)

    @property
    def is_full(self) -> bool:
        return self._bytes_added - self._bytes_finished >= _MAX_BYTES

    def add(self, index: int, item: Any) -> None:
        _, payload, _, _ = encoded = encode_item(self._settings, index, item)
        self._unsent.append(encoded)
        self._sizes[index] = size = len(payload or "")
        self._bytes_added += size

    def flush(self) -> None:
        if self._unsent:
            self._native.submit(self._unsent)
            self._unsent = []

    def end_input(self) -> None:
        self._native.end_input()

    def receive(self) -> _native.Operation[list[Any] | None]:
        return self._native.receive()

    def handle(self, events: list[Any]) -> None:
        for event in events:
            index, _, error, _, _ = outcome = decode_outcome(self._settings.format, event)
            self._bytes_finished += self._sizes.pop(index, 0)
            if error is None or error.kind != "aborted":
                self.has_results = True
            else:
                self.has_aborted_items = True
            self._deliver(outcome)

    def unfinished(self, index: int, error: Exception) -> Outcome:
        reason = (
            "JOB_TIMEOUT" if isinstance(error, TimeoutError) else getattr(error, "reason", None)
        )
        return index, None, task_failed(str(error), "aborted", "", reason), 0, 0.0

    def close(self) -> None:
        self._native.close()

    def join(self) -> None:
        """Returns at once, because no attempt runs in this process."""

    async def wait_closed(self, seconds: float | None) -> None:
        """Returns at once, because no attempt runs in this process."""
