"""How items and values are written for another process."""

import json
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

Payload: TypeAlias = str | bytes | None
FormatName: TypeAlias = Literal["json", "text", "bytes"]


class Format(NamedTuple):
    """Both functions raise an exception for a value that does not fit the format."""

    encode: Callable[[Any], Payload]
    decode: Callable[[Payload], Any]


# NaN and infinity are not JSON, so other languages could not read them.
_JSON = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def valid_text(text: str) -> str:
    """Returns the text, unless it has a lone surrogate, which UTF-8 cannot carry."""
    if not text.isascii():
        text.encode()
    return text


def describe(error: BaseException) -> str:
    """Returns an exception's message in a form that can always be sent."""
    try:
        return str(error).encode(errors="replace").decode()
    except Exception:
        return "the exception has no printable message"


def _encode_json(value: object) -> Payload:
    return valid_text(_JSON.encode(value))


def _decode_json(payload: Payload) -> Any:
    try:
        return None if payload is None else json.loads(payload)
    except ValueError as error:
        raise ValueError(f'it is not JSON ({error}): for plain text, use format="text"') from None


def _encode_text(value: object) -> Payload:
    if not isinstance(value, str | None):
        raise TypeError(f'format="text" takes a str, not {type(value).__name__}')
    return value and valid_text(value)


def _decode_text(payload: Payload) -> str:
    return payload.decode() if isinstance(payload, bytes) else payload or ""


def _encode_bytes(value: object) -> Payload:
    if not isinstance(value, bytes | bytearray | memoryview | None):
        raise TypeError(f'format="bytes" takes bytes, not {type(value).__name__}')
    return None if value is None else bytes(value)


def _decode_bytes(payload: Payload) -> bytes:
    return payload.encode() if isinstance(payload, str) else payload or b""


_FORMATS = {
    "json": Format(_encode_json, _decode_json),
    "text": Format(_encode_text, _decode_text),
    "bytes": Format(_encode_bytes, _decode_bytes),
}


def format_named(name: FormatName) -> Format:
    if name not in _FORMATS:
        raise ValueError(f'format must be "json", "text" or "bytes", not {name!r}')
    return _FORMATS[name]
