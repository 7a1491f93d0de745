"""A job's options, as the native module reads them."""

import dataclasses
from dataclasses import dataclass, field
from typing import TypeAlias

from .._arguments import seconds
from .._claims import Claim, Claims, EncodedLimit, claim_list
from .arguments import MAX_SECONDS, ClaimsOfItem, count
from .retry import Retry

EncodedRetry: TypeAlias = tuple[int, float, float, bool, list[str]]


@dataclass(kw_only=True)
class JobSpec:
    """The fields mean what they do in the proto's JobSpec, where zero or None is the default."""

    handler: str
    window: int
    name: str = ""
    concurrency: int = 0
    rate_limit: EncodedLimit | None = None
    claims: list[Claim] = field(default_factory=list)
    retry: EncodedRetry | None = None
    task_timeout: float | None = None
    timeout: float | None = None
    ordered: bool = False
    max_errors: int = 0
    priority: int = 0
    worker_wait: float | None = None
    max_worker_losses: int | None = None
    max_throttles: int | None = None


def encode_retry(retry: Retry | None, *, by_name: bool) -> EncodedRetry | None:
    """Encodes a policy. With `by_name`, the server matches the errors' types against `on`."""
    if retry is not None and not isinstance(retry, Retry):
        raise TypeError(f"retry must be a Retry, such as Retry(attempts=3), not {retry!r}")
    if retry is None or retry.on == ():
        return None
    classes = retry.on if by_name and retry.on else ()
    names = [one.__name__ for one in classes] + ["timeout"] * (TimeoutError in classes)
    return (
        count(retry.attempts, "attempts"),
        min(seconds(retry.backoff, "backoff"), MAX_SECONDS),
        min(seconds(retry.max_delay, "max_delay"), MAX_SECONDS),
        bool(retry.jitter),
        names,
    )


def split_claims(claims: Claims | ClaimsOfItem | None) -> tuple[list[Claim], ClaimsOfItem | None]:
    """Returns the job's own claims, and the function that gives each item's."""
    if callable(claims):
        return [], claims
    # The Rust client's job keeps one claim for each key, so they are added up as in any other call.
    by_key: dict[str, Claim] = {}
    for claim in claim_list(claims):
        if earlier := by_key.get(claim.key):
            claim = dataclasses.replace(
                claim,
                limit=claim.limit or earlier.limit,
                tokens=claim.tokens + earlier.tokens,
                headroom=max(claim.headroom, earlier.headroom),
            )
        by_key[claim.key] = claim
    return list(by_key.values()), None
