"""A stored job's state and counts."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal


@dataclass(frozen=True, kw_only=True)
class JobStatus:
    """What the server reported about a stored job."""

    id: str
    handler: str
    name: str
    state: Literal["running", "stopped", "done"]
    """A job is done once its input is complete and every item has a result, even a failed one."""
    stop_reason: str | None
    """Why the job is stopped, such as "JOB_CANCELLED" or "TOO_MANY_ERRORS"."""
    received: int
    """The number of items stored so far."""
    total: int | None
    """The number of items, once the input is complete."""
    succeeded: int
    failed: int
    running: int
    retries: int
    """The number of attempts beyond each item's first."""
    waiting_for: str | None
    """Why no more attempts are starting: "worker", "slot", "tokens", "pause" or "backoff"."""
    other_handlers: tuple[str, ...]
    """While the job waits for a worker, the handlers that do have one."""
    created_at: datetime
    expires_at: datetime | None
    """When the server will delete the job. It is None while the job has work to do."""


def job_status(fields: dict[str, Any]) -> JobStatus:
    """Returns the native module's fields as users see them."""
    fields["other_handlers"] = tuple(fields["other_handlers"])
    for name in ("created_at", "expires_at"):
        if fields[name] is not None:
            fields[name] = datetime.fromtimestamp(fields[name], UTC)
    return JobStatus(**fields)
