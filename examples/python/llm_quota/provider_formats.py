"""The mock provider's answers, in the formats of OpenAI's and Anthropic's APIs."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

Json = dict[str, Any]


@dataclass(frozen=True)
class Answer:
    request: Json
    input_tokens: int
    output_tokens: int

    @property
    def cost(self) -> int:
        return self.input_tokens + self.output_tokens

    @property
    def text(self) -> str:
        return f"An answer of {self.output_tokens} tokens."

    def words(self) -> list[str]:
        first, *rest = self.text.split(" ")
        return [first, *(f" {word}" for word in rest)]


class Format(Protocol):
    def remaining(self, requests: int, tokens: int) -> dict[str, str]:
        """Returns the headers that say what is left of the quota."""

    def refusal(self, *, is_spent: bool) -> Json:
        """Returns the body of a 429."""

    def body(self, answer: Answer) -> Json:
        """Returns an answer that is not streamed."""

    def events(self, answer: Answer) -> Iterator[str]:
        """Yields an answer as server-sent events."""


def _event(name: str, **fields: object) -> str:
    return f"event: {name}\ndata: {json.dumps({'type': name, **fields})}\n\n"


class _OpenAI:
    def remaining(self, requests: int, tokens: int) -> dict[str, str]:
        return {
            "x-ratelimit-remaining-requests": str(requests),
            "x-ratelimit-remaining-tokens": str(tokens),
        }

    def refusal(self, *, is_spent: bool) -> Json:
        code = "insufficient_quota" if is_spent else "rate_limit_exceeded"
        return {"error": {"message": "Refused by the mock.", "type": code, "code": code}}


class ChatCompletions(_OpenAI):
    def body(self, answer: Answer) -> Json:
        message = {"role": "assistant", "content": answer.text}
        choice = {"index": 0, "message": message, "finish_reason": "stop"}
        return {"object": "chat.completion", "choices": [choice], "usage": self._usage(answer)}

    def events(self, answer: Answer) -> Iterator[str]:
        chunks: list[Json] = [
            {"choices": [{"index": 0, "delta": {"content": word}}], "usage": None}
            for word in answer.words()
        ]
        if answer.request.get("stream_options", {}).get("include_usage"):
            chunks.append({"choices": [], "usage": self._usage(answer)})
        for chunk in chunks:
            yield f"data: {json.dumps({'object': 'chat.completion.chunk', **chunk})}\n\n"
        yield "data: [DONE]\n\n"

    def _usage(self, answer: Answer) -> Json:
        return {
            "prompt_tokens": answer.input_tokens,
            "completion_tokens": answer.output_tokens,
            "total_tokens": answer.cost,
        }


class Responses(_OpenAI):
    def body(self, answer: Answer) -> Json:
        content = {"type": "output_text", "text": answer.text, "annotations": []}
        usage = {
            "input_tokens": answer.input_tokens,
            "output_tokens": answer.output_tokens,
            "total_tokens": answer.cost,
        }
        output = {"type": "message", "role": "assistant", "content": [content]}
        return {"object": "response", "status": "completed", "output": [output], "usage": usage}

    def events(self, answer: Answer) -> Iterator[str]:
        yield _event("response.created", response={"output": [], "usage": None})
        for word in answer.words():
            yield _event("response.output_text.delta", delta=word)
        yield _event("response.completed", response=self.body(answer))


class Messages:
    def remaining(self, requests: int, tokens: int) -> dict[str, str]:
        return {
            "anthropic-ratelimit-requests-remaining": str(requests),
            "anthropic-ratelimit-tokens-remaining": str(round(tokens, -3)),
        }

    def refusal(self, *, is_spent: bool) -> Json:
        error: Json = {"type": "rate_limit_error", "message": "Refused by the mock."}
        if is_spent:
            error["details"] = {"error_code": "enforced_spend_limit_reached"}
        return {"type": "error", "error": error}

    def body(self, answer: Answer) -> Json:
        usage = {"input_tokens": answer.input_tokens, "output_tokens": answer.output_tokens}
        content = [{"type": "text", "text": answer.text}]
        return {"type": "message", "role": "assistant", "content": content, "usage": usage}

    def events(self, answer: Answer) -> Iterator[str]:
        so_far = {"input_tokens": answer.input_tokens, "output_tokens": 1}
        yield _event("message_start", message=self.body(answer) | {"content": [], "usage": so_far})
        yield _event("content_block_start", index=0, content_block={"type": "text", "text": ""})
        for word in answer.words():
            yield _event("content_block_delta", index=0, delta={"type": "text_delta", "text": word})
        yield _event("content_block_stop", index=0)
        usage = {"output_tokens": answer.output_tokens}
        yield _event("message_delta", delta={"stop_reason": "end_turn"}, usage=usage)
        yield _event("message_stop")


FORMATS: dict[str, Format] = {
    "/v1/chat/completions": ChatCompletions(),
    "/v1/responses": Responses(),
    "/v1/messages": Messages(),
}
