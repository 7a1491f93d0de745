"""A mock LLM provider. It knows nothing of paceline, nor of the rest of this example.

It speaks OpenAI's chat completions and responses, and Anthropic's messages, streamed or not.
It enforces its quota over a sliding window, the strictest reading of "so many a minute".
"""

import argparse
import asyncio
import contextlib
import math
import random
import socket
import sys
import time
from collections import deque

from aiohttp import web

from .provider_formats import FORMATS, Answer, Format, Json


def answer_to(body: Json) -> Answer:
    """No caller can tell in advance how long the answer is, nor how the prompt is counted."""
    prompt = (body.get("input") or body["messages"][-1]["content"]).encode()
    limits = ("max_tokens", "max_completion_tokens", "max_output_tokens")
    longest = min((int(body[limit]) for limit in limits if limit in body), default=250)
    written = max(0, min(longest, random.Random(prompt).randint(20, 250)))
    return Answer(body, math.ceil(len(prompt) / 3), written)


class Provider:
    def __init__(self, requests: int, tokens: int, window: float) -> None:
        self.max_requests, self.max_tokens, self.window = requests, tokens, window
        self.recent: deque[tuple[float, int]] = deque()  # Each accepted call's time and tokens.
        self.next_throttle = 0.0
        self.throttled_until = 0.0
        self.is_spent = False
        self.counts = dict.fromkeys(("accepted", "tokens", "over_limit", "throttled", "spent"), 0)

    async def complete(self, request: web.Request) -> web.StreamResponse:
        api = FORMATS[request.path]
        try:
            answer = answer_to(await request.json())
        except (ValueError, LookupError, TypeError, AttributeError):
            return web.Response(status=400, text='send "input" or "messages", with plain text')
        if answer.cost > self.max_tokens:
            return web.Response(status=413, text="the call is larger than the whole quota")

        refusal = self.admit(api, answer.cost)
        if refusal is not None:
            return refusal
        headers = api.remaining(*self.remaining())
        await asyncio.sleep(answer.output_tokens / 5000)
        if not answer.request.get("stream"):
            response = web.json_response(api.body(answer), headers=headers)
            response.enable_compression()
            return response
        stream = web.StreamResponse(headers=headers | {"content-type": "text/event-stream"})
        with contextlib.suppress(ConnectionError):  # The caller may stop reading.
            await stream.prepare(request)
            for event in api.events(answer):
                await stream.write(event.encode())
        return stream

    def admit(self, api: Format, cost: int) -> web.Response | None:
        """Charges a call to the quota, or returns its refusal."""
        if self.is_spent:
            self.counts["spent"] += 1
            return web.json_response(api.refusal(is_spent=True), status=429)

        now = time.monotonic()
        if self.next_throttle:
            self.throttled_until, self.next_throttle = now + self.next_throttle, 0
        if now < self.throttled_until:
            return self.refuse(api, "throttled", self.throttled_until - now)

        while self.recent and self.recent[0][0] <= now - self.window:
            self.recent.popleft()
        requests, tokens = self.remaining()
        if requests < 1 or tokens < cost:
            return self.refuse(api, "over_limit", self.recent[0][0] + self.window - now)

        self.recent.append((now, cost))
        self.counts["accepted"] += 1
        self.counts["tokens"] += cost
        return None

    def remaining(self) -> tuple[int, int]:
        tokens = sum(cost for _, cost in self.recent)
        return self.max_requests - len(self.recent), self.max_tokens - tokens

    def refuse(self, api: Format, why: str, wait: float) -> web.Response:
        self.counts[why] += 1
        headers = {"retry-after": str(math.ceil(wait))}
        return web.json_response(api.refusal(is_spent=False), status=429, headers=headers)

    async def throttle(self, request: web.Request) -> web.Response:
        """Refuses everything for some seconds from the next call, as a busy provider does."""
        self.next_throttle = int(request.match_info["seconds"])
        return web.Response()

    async def spend(self, _: web.Request) -> web.Response:
        """Refuses everything from now on, as for an account that is out of credit."""
        self.is_spent = True
        return web.Response()

    async def stats(self, _: web.Request) -> web.Response:
        return web.json_response(self.counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8400, help="0 picks one")
    parser.add_argument("--requests", type=int, default=300, help="in any window")
    parser.add_argument("--tokens", type=int, default=60_000, help="in any window")
    parser.add_argument("--window", type=float, default=60, help="in seconds")
    flags = parser.parse_args()

    provider = Provider(flags.requests, flags.tokens, flags.window)
    app = web.Application()
    for path in FORMATS:
        app.router.add_post(path, provider.complete)
    app.router.add_post(r"/throttle/{seconds:\d{1,4}}", provider.throttle)
    app.router.add_post("/spend", provider.spend)
    app.router.add_get("/stats", provider.stats)
    listener = socket.create_server(("127.0.0.1", flags.port))
    print(f"listening on 127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr)
    web.run_app(app, sock=listener, print=None)


if __name__ == "__main__":
    main()
