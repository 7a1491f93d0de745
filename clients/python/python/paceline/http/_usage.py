"""Finds the real cost of an LLM call in its response, as the caller reads the body."""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

# This much of a JSON body or of one event is kept. Only embeddings and images are longer, and
# their usage comes last.
_MAX_KEPT_BYTES = 4 << 20
# A compressed body is kept whole until it is closed. This fits the largest batch of embeddings.
_MAX_COMPRESSED_BYTES = 64 << 20

_USAGE_FIELD = re.compile(rb'"usage(?:Metadata)?"\s*:\s*(?=\{)')
_TOTAL_FIELDS = ("total_tokens", "totalTokenCount")
# Anthropic reports no total. It does not count tokens read from its cache against a limit.
_PART_FIELDS = (
    "input_tokens",
    "cache_creation_input_tokens",
    "output_tokens",
    "prompt_tokens",
    "completion_tokens",
)
# The events that carry the last usage of an Anthropic message or an OpenAI response.
_LAST_EVENTS = ("message_delta", "response.completed", "response.incomplete", "response.failed")


@dataclass(frozen=True)
class Usage:
    tokens: int
    # If this is false, the stream was cut short and the call may have cost more.
    is_final: bool


class UsageReader(Protocol):
    def feed(self, chunk: bytes) -> None:
        """Takes the next part of the body."""

    def finish(self) -> Usage | None:
        """Returns the usage in as much of the body as was read, if there is any."""


def reader_for(content_type: str) -> UsageReader | None:
    """Returns a reader for a decompressed body, or `None` if its type cannot have a usage."""
    media_type = content_type.partition(";")[0].strip().lower()
    if media_type == "text/event-stream":
        return _EventStreamReader()
    return _JsonReader() if media_type.endswith("json") or not media_type else None


class CompressedReader:
    """Keeps a compressed body, and decompresses it for another reader once it is closed."""

    def __init__(
        self, reader: UsageReader, decompress: Callable[[list[bytes]], Iterable[bytes]]
    ) -> None:
        self._reader = reader
        self._decompress = decompress
        self._chunks: list[bytes] = []
        self._size = 0

    def feed(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size <= _MAX_COMPRESSED_BYTES:
            self._chunks.append(chunk)

    def finish(self) -> Usage | None:
        for chunk in self._decompress(self._chunks):
            self._reader.feed(chunk)
        return self._reader.finish()


class _JsonReader:
    def __init__(self) -> None:
        self._end = bytearray()
        self._is_whole = True

    def feed(self, chunk: bytes) -> None:
        self._end += chunk
        if len(self._end) > _MAX_KEPT_BYTES:
            del self._end[:-_MAX_KEPT_BYTES]
            self._is_whole = False

    def finish(self) -> Usage | None:
        document = _parse_object(self._end) if self._is_whole else self._last_usage()
        tokens = _total(_counts_in(document))
        return None if tokens is None else Usage(tokens, is_final=True)

    def _last_usage(self) -> dict[str, Any]:
        try:
            *_, last = _USAGE_FIELD.finditer(self._end)
            rest = self._end[last.end() :].decode(errors="replace")
            return {"usage": json.JSONDecoder().raw_decode(rest)[0]}
        except (ValueError, RecursionError):
            return {}


class _EventStreamReader:
    """Reads server-sent events. Each count in an event replaces the same count in earlier ones."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._data = bytearray()
        self._counts: dict[str, int] = {}
        self._is_final = False
        self._ended_in_return = False

    def feed(self, chunk: bytes) -> None:
        # A chunk may end between the two bytes of a line ending.
        text = chunk.removeprefix(b"\n") if self._ended_in_return else chunk
        if chunk:
            self._ended_in_return = chunk.endswith(b"\r")
        for part in text.splitlines(keepends=True):
            self._line += part[: _MAX_KEPT_BYTES - len(self._line)]
            if part.endswith((b"\n", b"\r")):
                self._end_line()

    def finish(self) -> Usage | None:
        self._end_line()
        self._end_event()
        tokens = _total(self._counts)
        return None if tokens is None else Usage(tokens, self._is_final)

    def _end_line(self) -> None:
        line, self._line = self._line.rstrip(b"\r\n"), bytearray()
        if not line:
            self._end_event()
        elif line.startswith(b"data:") and len(self._data) < _MAX_KEPT_BYTES:
            self._data += line.removeprefix(b"data:")

    def _end_event(self) -> None:
        data, self._data = self._data, bytearray()
        if data.strip() == b"[DONE]":
            self._is_final = True
        # Most events are a few words of the answer, and are not worth parsing.
        if not _USAGE_FIELD.search(data):
            return
        event = _parse_object(data)
        for holder in (event, event.get("message"), event.get("response")):
            self._counts |= _counts_in(holder)
        self._is_final |= _is_last(event)


def _is_last(event: dict[str, Any]) -> bool:
    # OpenAI's chat sends its usage with no choices, and Gemini its last with a reason to finish.
    candidates = event.get("candidates")
    has_finished = isinstance(candidates, list) and any(
        isinstance(candidate, dict) and "finishReason" in candidate for candidate in candidates
    )
    return has_finished or event.get("type") in _LAST_EVENTS or event.get("choices") == []


def _parse_object(text: bytearray) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _counts_in(holder: object) -> dict[str, int]:
    """Returns the counts in an object's usage."""
    if not isinstance(holder, dict):
        return {}
    usage = holder.get("usage") or holder.get("usageMetadata")
    if not isinstance(usage, dict):
        return {}
    counts = {field: usage.get(field) for field in _TOTAL_FIELDS + _PART_FIELDS}
    return {field: n for field, n in counts.items() if isinstance(n, int) and n >= 0}


def _total(counts: dict[str, int]) -> int | None:
    totals = (counts[field] for field in _TOTAL_FIELDS if field in counts)
    return next(totals, sum(counts.values())) if counts else None
