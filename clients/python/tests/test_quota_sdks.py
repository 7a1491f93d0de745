"""`Quota` under the real openai and anthropic SDKs, against the mock provider."""

import asyncio
import inspect

import anthropic
import httpx
import httpx2
import openai
import pytest
from llm_provider import ONE_SLOT, REQUESTS, TOKENS, Provider, balance, bucket, is_slot_free
from paceline.http import Quota
from support import eventually, output_of

MESSAGES = [{"role": "user", "content": "What is a token bucket?"}]
# The mock's answers are far shorter than this, so every estimate is too high.
LONGEST = 2000


@pytest.fixture
def provider(spawn):
    return Provider(spawn)


def sdk_for(api, provider, quota, is_async=False, library=httpx2):
    if is_async:
        http = library.AsyncClient(transport=quota.transport(library.AsyncHTTPTransport()))
    else:
        http = library.Client(transport=quota.transport(library.HTTPTransport()))
    if api == "messages":
        kind, url = anthropic.AsyncAnthropic if is_async else anthropic.Anthropic, provider.url
    else:
        kind, url = openai.AsyncOpenAI if is_async else openai.OpenAI, f"{provider.url}/v1"
    return kind(api_key="mock", base_url=url, http_client=http)


def create(api, sdk, stream=False):
    options = {"model": "mock", "stream": stream}
    if api == "messages":
        return sdk.messages.create(messages=MESSAGES, max_tokens=LONGEST, **options)
    if api == "responses":
        return sdk.responses.create(input="Hello", max_output_tokens=LONGEST, **options)
    if stream:
        options["stream_options"] = {"include_usage": True}
    return sdk.chat.completions.create(messages=MESSAGES, max_tokens=LONGEST, **options)


def call(api, sdk, stream=False):
    """Makes one call with a sync or async SDK, and reads the whole answer."""

    async def call_async():
        async with sdk:
            answer = await create(api, sdk, stream)
            return [event async for event in answer] if stream else answer

    if inspect.iscoroutinefunction(sdk.close):
        return asyncio.run(call_async())
    with sdk:
        answer = create(api, sdk, stream)
        return list(answer) if stream else answer


@pytest.mark.parametrize("api", ["chat", "responses", "messages"])
def test_each_kind_of_call_is_charged_its_real_cost(client, async_client, provider, api):
    # Each transport gets the other kind of client.
    for calls, (is_async, stream) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)], start=1):
        quota = Quota(client if is_async else async_client, requests=ONE_SLOT, tokens=TOKENS)
        assert call(api, sdk_for(api, provider, quota, is_async), bool(stream))
        assert balance(client, TOKENS) == 10_000 - provider.count("tokens")
        assert [int(part.remaining) for part in bucket(client, ONE_SLOT).parts] == [100 - calls, 1]


def test_openai_works_on_httpx_too(client, provider):
    quota = Quota(client, tokens=TOKENS)
    for is_async, stream in [(False, False), (False, True), (True, False), (True, True)]:
        assert call("chat", sdk_for("chat", provider, quota, is_async, httpx), stream)
        assert balance(client, TOKENS) == 10_000 - provider.count("tokens")


@pytest.mark.parametrize("api", ["chat", "messages"])
def test_the_sdks_own_retry_waits_for_its_tokens(client, provider, api):
    provider.post("/throttle/1")
    call(api, sdk_for(api, provider, Quota(client, requests=REQUESTS, tokens=TOKENS)))
    assert (provider.count("throttled"), provider.count("accepted")) == (1, 1)
    assert balance(client, REQUESTS) == 98
    assert balance(client, TOKENS) == 10_000 - provider.count("tokens")


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(("api", "module"), [("chat", openai), ("messages", anthropic)])
def test_a_spent_quota_is_not_retried(client, provider, api, module, is_async):
    provider.post("/spend")
    sdk = sdk_for(api, provider, Quota(client, requests=ONE_SLOT), is_async)
    with pytest.raises(module.RateLimitError, match="Refused by the mock"):
        call(api, sdk, stream=True)
    assert provider.count("spent") == 1
    assert is_slot_free(client)


@pytest.mark.parametrize("api", ["chat", "messages"])
def test_what_the_provider_has_left_lowers_both_balances(client, spawn, api):
    provider = Provider(spawn, "--requests=7", "--tokens=5000")
    call(api, sdk_for(api, provider, Quota(client, requests=REQUESTS, tokens=TOKENS)))
    left = 5000 - provider.count("tokens")
    assert balance(client, REQUESTS) == 6
    assert balance(client, TOKENS) == (round(left, -3) if api == "messages" else left)


def test_a_stream_holds_its_slot_until_it_is_closed(client, provider):
    quota = Quota(client, requests=ONE_SLOT, tokens=TOKENS)
    with sdk_for("chat", provider, quota) as sdk:
        with create("chat", sdk, stream=True):
            assert not is_slot_free(client)
        assert is_slot_free(client)
    assert balance(client, TOKENS) < 10_000 - LONGEST


CALLER = """
import sys, httpx2, openai, paceline
from paceline import Claim
quota = paceline.http.Quota(
    paceline.Client(),
    requests=Claim("requests", "16/second sliding; 4 concurrent"),
    tokens=Claim("tokens", "2500/second sliding"),
)
http = httpx2.Client(transport=quota.transport(httpx2.HTTPTransport()))
sdk = openai.OpenAI(api_key="mock", base_url="{url}/v1", http_client=http)
def ask(number):
    messages = [dict(role="user", content=f"Question {{number}}")]
    sdk.chat.completions.create(model="mock", messages=messages, max_tokens=250)
print("ready")
for line in sys.stdin:
    for number in range(int(line)):
        ask(number)
    print("done")
"""


def test_four_processes_get_no_429_and_all_pause_for_a_throttle(client, spawn, python):
    # The claims leave a margin for the four calls that may be in flight.
    provider = Provider(spawn, "--requests=20", "--tokens=3600", "--window=1")
    callers = [python(CALLER.format(url=provider.url)) for _ in range(4)]
    assert [caller.stdout.readline() for caller in callers] == ["ready\n"] * 4

    def start(calls):
        for caller in callers:
            print(calls, file=caller.stdin, flush=True)

    start(15)
    assert [caller.stdout.readline() for caller in callers] == ["done\n"] * 4
    assert [provider.count(name) for name in ("accepted", "over_limit")] == [60, 0]

    provider.post("/throttle/2")
    start(3)
    eventually(lambda: bucket(client, REQUESTS).paused_for)
    assert [output_of(caller) for caller in callers] == ["done\n"] * 4
    assert [provider.count(name) for name in ("accepted", "over_limit")] == [72, 0]
    assert 1 <= provider.count("throttled") <= 4
