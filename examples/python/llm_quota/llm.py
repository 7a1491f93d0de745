"""The openai SDK, paced by a quota that every process shares."""

import os

import httpx2
from openai import OpenAI
from paceline import Claim, Client
from paceline.http import Quota

# The provider allows 300 requests and 60,000 tokens in any window. The README explains the margin.
WINDOW = os.environ.get("LLM_WINDOW") or "60"
REQUESTS = Claim("llm/requests", f"290/{WINDOW}s sliding; 8 concurrent")
TOKENS = Claim("llm/tokens", f"54000/{WINDOW}s sliding")


def connect(client: Client, priority: int = 0) -> OpenAI:
    quota = Quota(client, requests=REQUESTS, tokens=TOKENS, priority=priority)
    return OpenAI(
        base_url=os.environ.get("OPENAI_BASE_URL") or "http://127.0.0.1:8400/v1",
        api_key=os.environ.get("OPENAI_API_KEY") or "mock",
        http_client=httpx2.Client(transport=quota.transport(httpx2.HTTPTransport())),
    )


def complete(openai: OpenAI, prompt: str) -> str:
    model = os.environ.get("LLM_MODEL") or "mock"
    return openai.responses.create(model=model, input=prompt, max_output_tokens=200).output_text
