"""The exceptions of calls to a server. The native module raises them by name."""


class Error(Exception):
    """A failed call. `reason` is the server's name for the cause, such as "NO_LIMIT", or None."""

    def __init__(self, message: str, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason


class RateLimited(Error):
    """The tokens were not available in time, so nothing was taken.

    `retry_after` is the number of seconds until they are expected to be.
    """

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message, "RATE_LIMITED")
        self.retry_after = retry_after


class Unavailable(Error):
    """The server cannot be reached, or cannot serve for now. The call may have taken effect."""


class Rejected(Error):
    """The server rejected the call, or ended the job early."""


class InvalidRequest(Rejected, ValueError):
    """A bad argument, such as a limit that cannot be parsed, whichever side finds it."""


class Unusable(Error, RuntimeError):
    """The client is closed, or what was used belongs to the parent of this forked process."""
