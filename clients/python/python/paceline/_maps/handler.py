"""A function that a worker serves, and how its items and values are converted."""

import inspect
from collections.abc import Callable
from typing import Any

from .arguments import is_async
from .errors import Permanent
from .formats import FormatName, Payload, describe, format_named


class BadPayload(Permanent):
    """The item does not fit the handler. The Rust worker's error has the same name."""


class BadValue(Permanent):
    """The handler's value does not fit its format. The Rust worker's error has the same name."""


class Handler:
    def __init__(self, function: Callable[..., Any], format: FormatName) -> None:
        self._function = function
        self._format = format_named(format)
        self.is_async = is_async(function)
        self._signature = _signature_to_spread(function)
        if self._signature is not None and format != "json":
            raise ValueError(f'a handler with format="{format}" must have one required parameter')

    def call(self, payload: Payload) -> Any:
        """Returns the function's value, or its coroutine."""
        try:
            item = self._format.decode(payload)
        except Exception as error:
            raise BadPayload(f"cannot read the payload: {describe(error)}") from None
        if self._signature is None:
            return self._function(item)
        try:
            if not isinstance(item, list):
                raise TypeError(f"it is a {type(item).__name__}")
            self._signature.bind(*item)
        except TypeError as error:
            names = ", ".join(self._signature.parameters)
            raise BadPayload(f"the payload must be a JSON array of ({names}): {error}") from None
        return self._function(*item)

    def encode(self, value: object) -> Payload:
        try:
            return self._format.encode(value)
        except Exception as error:
            raise BadValue(f"cannot write the value: {describe(error)}") from None


def _signature_to_spread(function: Callable[..., Any]) -> inspect.Signature | None:
    """Returns the function's signature if it has several required parameters."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        # Some built-in functions have none.
        return None
    required = sum(
        one.default is one.empty and one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
        for one in signature.parameters.values()
    )
    return signature if required > 1 else None
