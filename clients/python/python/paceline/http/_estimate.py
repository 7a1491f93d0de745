"""Estimates the tokens that a request to an LLM will cost."""

import json
import math
from collections.abc import Mapping
from typing import Any

# The fields that OpenAI, Anthropic and Gemini pass to the model.
_PROMPT_FIELDS = ("messages", "input", "prompt", "contents")
_CONTEXT_FIELDS = ("system", "instructions", "systemInstruction", "tools")
_ANSWER_LIMIT_FIELDS = (
    "max_completion_tokens",
    "max_output_tokens",
    "max_tokens",
    "maxOutputTokens",
)

# This suits English. Counting bytes instead of characters allows for most other scripts.
_BYTES_PER_TOKEN = 4
# The answer to a request that sets no limit is assumed to be a few paragraphs.
_DEFAULT_ANSWER_TOKENS = 256
# An image costs about this much, however long its base64 is.
_ATTACHMENT_TOKENS = 1000


def estimate_tokens(body: bytes) -> int:
    """Returns the size of the prompt plus the longest answer, or 0 for any other kind of body."""
    try:
        request = json.loads(body)
    except (ValueError, RecursionError):
        return 0
    if not isinstance(request, dict) or not any(field in request for field in _PROMPT_FIELDS):
        return 0
    prompt = [request.get(field) for field in _PROMPT_FIELDS + _CONTEXT_FIELDS]
    return _prompt_tokens(prompt) + _answer_tokens(request)


def _prompt_tokens(prompt: list[Any]) -> int:
    tokens = 0.0
    pending = prompt.copy()
    while pending:
        part = pending.pop()
        if isinstance(part, list):
            pending.extend(part)
        elif isinstance(part, dict):
            if _is_attachment(part):
                tokens += _ATTACHMENT_TOKENS
            else:
                pending.extend(part.values())
        elif isinstance(part, str):
            tokens += len(part.encode(errors="replace")) / _BYTES_PER_TOKEN
        elif part is not None:
            tokens += 1  # A prompt may be a list of token ids.
    return math.ceil(tokens)


def _is_attachment(part: Mapping[str, Any]) -> bool:
    fields = ("image_url", "input_audio", "file_data", "inlineData", "inline_data")
    return part.get("type") in ("image", "base64") or any(field in part for field in fields)


def _answer_tokens(request: Mapping[str, Any]) -> int:
    if "embed" in str(request.get("model")):
        return 0
    gemini_options = request.get("generationConfig")
    options = gemini_options if isinstance(gemini_options, dict) else request
    longest = _first_count(options, *_ANSWER_LIMIT_FIELDS) or _DEFAULT_ANSWER_TOKENS
    return longest * (_first_count(options, "n", "candidateCount") or 1)


def _first_count(options: Mapping[str, Any], *fields: str) -> int | None:
    values = map(options.get, fields)
    return next((value for value in values if isinstance(value, int) and value > 0), None)
