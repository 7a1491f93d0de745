"""`Quota`'s rules, with a real server and responses that each test writes out."""

import asyncio
import gc
import gzip
import json
import logging
import time

import anyio
import httpx
import httpx2
import paceline
import pytest
from llm_provider import ONE_SLOT, REQUESTS, TOKENS, balance, bucket, is_slot_free
from paceline import Claim
from paceline.http import Quota
from support import eventually

URL = "http://provider.test/"
# Its estimate is 1,000 tokens.
BODY = {"prompt": "four", "max_tokens": 999}
EVENTS = {"content-type": "text/event-stream"}


def usage(tokens):
    return json.dumps({"usage": {"total_tokens": tokens}}).encode()


def events(*objects):
    return "".join(f"data: {json.dumps(one)}\r\n\r\n" for one in objects).encode()


class Chunks(httpx.SyncByteStream, httpx.AsyncByteStream):
    """A body that yields its bytes, and raises its exceptions."""

    def __init__(self, chunks):
        self.chunks = chunks

    def __iter__(self):
        for chunk in self.chunks:
            if isinstance(chunk, Exception):
                raise chunk
            yield chunk

    async def __aiter__(self):
        for chunk in self:
            yield chunk


class Chunks2(Chunks, httpx2.SyncByteStream, httpx2.AsyncByteStream):
    pass


@pytest.fixture(params=["httpx-sync", "httpx-async", "httpx2-sync", "httpx2-async"])
def send(request):
    """Posts through a quota to a provider that gives this response, and reads it."""
    name, kind = request.param.split("-")
    library = {"httpx": httpx, "httpx2": httpx2}[name]

    def send(quota, *chunks, status=200, headers=None, body=BODY):
        def respond(_):
            return library.Response(status, headers=headers, stream=Chunks2(chunks))

        async def send_async():
            async with library.AsyncClient(transport=transport) as http:
                return await http.post(URL, json=body)

        transport = quota.transport(library.MockTransport(respond))
        if kind == "async":
            return asyncio.run(send_async())
        with library.Client(transport=transport) as http:
            return http.post(URL, json=body)

    return send


@pytest.fixture
def client():
    with paceline.Client.embedded() as client:
        yield client


@pytest.fixture
def quota(client):
    return Quota(client, requests=ONE_SLOT, tokens=TOKENS)


def answering(quota, respond):
    return httpx2.Client(transport=quota.transport(httpx2.MockTransport(respond)))


@pytest.mark.parametrize(
    ("cost", "reported", "expected"),
    [
        (100, None, 9900),
        (3000, None, 7000),
        (100, 50_000, 9900),
        # The provider kept its own estimate, or part of it.
        (100, 9000, 9000),
        (100, 9500, 9500),
        # Others use the provider's quota too.
        (100, 400, 400),
        # The report already includes the cost, which must not be taken twice.
        (3000, 7000, 7000),
        (3000, 8500, 7000),
    ],
)
def test_the_real_cost_is_settled_as_far_as_the_headers_allow(
    client, quota, send, cost, reported, expected
):
    headers = {} if reported is None else {"x-ratelimit-remaining-tokens": str(reported)}
    assert send(quota, usage(cost), headers=headers).content == usage(cost)
    assert balance(client, TOKENS) == expected


def test_an_old_report_allows_no_refund_after_others_have_spent_it(client, quota):
    headers = EVENTS | {"x-ratelimit-remaining-tokens": "5000"}
    body = Chunks2([events({"choices": [], "usage": {"total_tokens": 10}})])
    http = answering(quota, lambda _: httpx2.Response(200, headers=headers, stream=body))
    with http.stream("POST", URL, json=BODY) as response:
        assert balance(client, TOKENS) == 5000
        client.adjust(TOKENS.key, -5000, limit=TOKENS.limit)
        response.read()
    assert balance(client, TOKENS) == 0


def test_a_fixed_window_ends_when_the_providers_does(client, send):
    hour = Claim("github", "5000/hour fixed")
    headers = {"x-ratelimit-remaining": "12", "x-ratelimit-reset": str(int(time.time()) + 600)}
    send(Quota(client, requests=hour), headers=headers)
    assert balance(client, hour) == 12
    assert 500 < bucket(client, hour).full_after <= 600


@pytest.mark.parametrize("content_type", ["application/json", "text/event-stream"])
def test_a_compressed_body_is_settled_and_passed_on(client, quota, send, content_type):
    last = {"choices": [], "usage": {"total_tokens": 70}}
    body = events(last) if "stream" in content_type else json.dumps(last).encode()
    headers = {"content-type": content_type, "content-encoding": "gzip"}
    response = send(quota, *[bytes([byte]) for byte in gzip.compress(body)], headers=headers)
    assert (response.content, response.headers["content-encoding"]) == (body, "gzip")
    assert balance(client, TOKENS) == 9930


def test_events_are_read_wherever_their_chunks_end(client, quota, send):
    counts = {"input_tokens": 30, "cache_read_input_tokens": 500, "output_tokens": 1}
    body = events(
        {"type": "message_start", "message": {"usage": counts}},
        {"type": "content_block_delta", "delta": {"text": '"usage": {"total_tokens": 9}'}},
    )
    body += b'data: {"type": "message_delta",\r\ndata: "usage": {"output_tokens": 40}}\r\n\r\n'
    send(quota, *[bytes([byte]) for byte in body], headers=EVENTS)
    assert balance(client, TOKENS) == 9930


@pytest.mark.parametrize(("so_far", "expected"), [(30, 9000), (3000, 7000)])
def test_a_stream_that_is_cut_short_is_never_refunded(client, quota, send, so_far, expected):
    start = events({"type": "message_start", "message": {"usage": {"input_tokens": so_far}}})
    with pytest.raises(OSError, match="reset"):
        send(quota, start, OSError("reset"), headers=EVENTS)
    assert (balance(client, TOKENS), is_slot_free(client)) == (expected, True)


def test_the_usage_is_found_at_the_end_of_a_large_body(client, quota, send):
    numbers = [b"0.25," * 100_000] * 10
    send(quota, b'{"data": [', *numbers, b'0], "usage": {"total_tokens": 70}}')
    assert balance(client, TOKENS) == 9930


@pytest.mark.parametrize(
    "body", [b"", b"{", b"[1]", b'{"usage": 3}', b'{"usage": {"total_tokens": "3"}}', b"[" * 10**5]
)
def test_the_estimate_stands_without_a_usage(client, quota, body):
    answering(quota, lambda _: httpx2.Response(200, content=body)).post(URL, json=BODY)
    assert (balance(client, TOKENS), is_slot_free(client)) == (9000, True)


def test_a_response_that_was_read_by_the_inner_transport_is_settled(client, quota):
    answering(quota, lambda _: httpx2.Response(200, content=usage(70))).post(URL, json=BODY)
    assert (balance(client, TOKENS), is_slot_free(client)) == (9930, True)


def test_fetching_an_earlier_result_is_not_charged_its_usage(client, quota):
    answering(quota, lambda _: httpx2.Response(200, content=usage(5000))).get(URL)
    assert balance(client, TOKENS) == 9999


@pytest.mark.parametrize(("status", "expected"), [(400, 10_000), (429, 10_000), (500, 9000)])
def test_only_a_refused_request_gets_its_tokens_back(client, quota, send, status, expected):
    assert send(quota, b"{}", status=status).status_code == status
    assert (balance(client, TOKENS), is_slot_free(client)) == (expected, True)


def test_a_429_with_no_wait_pauses_for_a_second(client, send):
    quota = Quota(client, requests=REQUESTS)
    start = time.monotonic()
    assert send(quota, status=429).status_code == 429
    assert (bucket(client, REQUESTS).paused_for or 0) <= 1
    send(quota)
    assert time.monotonic() - start >= 1


def test_a_wait_in_a_compressed_body_pauses_even_a_request_with_no_estimate(client, send):
    quota = Quota(client, tokens=TOKENS, max_wait=0)
    body = json.dumps({"error": {"details": [{"retryDelay": "600s"}]}}).encode()
    response = send(quota, gzip.compress(body), status=429, headers={"content-encoding": "gzip"})
    assert response.content == body
    with pytest.raises(paceline.RateLimited) as refusal:
        send(quota, body={})
    assert 500 < refusal.value.retry_after <= 600


def test_a_pause_lasts_at_most_a_day(client, quota, send):
    send(quota, status=429, headers={"retry-after": "999999999"})
    assert 86_000 < bucket(client, TOKENS).paused_for <= 86_400


def test_a_long_429_is_passed_on_whole(quota, send):
    chunks = [bytes([n]) * 30_000 for n in range(10)]
    assert send(quota, *chunks, status=429).content == b"".join(chunks)


def test_a_429_whose_body_fails_still_pauses(client, quota, send):
    with pytest.raises(OSError, match="reset"):
        send(quota, b"{", OSError("reset"), status=429, headers={"retry-after": "600"})
    assert bucket(client, TOKENS).paused_for > 500
    assert is_slot_free(client)


def test_an_estimate_above_a_configured_capacity_becomes_debt(tmp_path, send):
    config = tmp_path / "paceline.toml"
    config.write_text('[[limits]]\nkey = "tokens"\nrate = "1/day"\ncapacity = 300\n')
    with paceline.Client.embedded(config) as client:
        assert send(Quota(client, tokens=Claim("tokens", headroom=20)), usage(800)).is_success
        assert balance(client, Claim("tokens")) == -500


def test_an_estimate_must_fit_the_smallest_of_a_keys_limits(client):
    # The larger limit has fewer tokens left, so it is the one that the key's state describes.
    claim = Claim("tokens", "100000/second burst 300; 1/day burst 5000")
    client.adjust(claim.key, -4800, limit=claim.limit)
    eventually(lambda: bucket(client, claim).capacity == 5000)
    http = answering(Quota(client, tokens=claim, max_wait=0), lambda _: httpx2.Response(200))
    # The claim is now possible, and only has to wait.
    with pytest.raises(paceline.RateLimited):
        http.post(URL, json=BODY)


def test_the_debt_is_taken_before_the_request_is_sent(client):
    small = Claim("tokens", "1/day burst 300")
    http = answering(
        Quota(client, tokens=small), lambda _: httpx2.Response(200, json=balance(client, small))
    )
    assert http.post(URL, json=BODY).json() == -700


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ({"messages": [{"content": "x" * 400}], "system": "y" * 40, "max_tokens": 50, "n": 2}, 210),
        ({"input": "x" * 400}, 356),
        ({"input": [[1, 2, 3]], "model": "text-embedding-3-small"}, 3),
        ({"input": [{"image_url": "data:" + "A" * 10**5}], "max_output_tokens": 5}, 1005),
        ({"contents": [{"text": "é" * 200}], "generationConfig": {"maxOutputTokens": 7}}, 107),
        ({"prompt": "", "max_tokens": "many", "n": -1}, 256),
        ({"title": "not for an LLM"}, 1),
        ([], 1),
    ],
)
def test_the_estimate_is_the_prompt_and_the_longest_answer(client, quota, body, expected):
    answering(quota, lambda _: httpx2.Response(200)).post(URL, json=body)
    assert balance(client, TOKENS) == 10_000 - expected


def test_the_estimate_can_be_replaced(client):
    quota = Quota(client, tokens=TOKENS, estimate=len)
    answering(quota, lambda _: httpx2.Response(200)).post(URL, content=b"x" * 77)
    assert balance(client, TOKENS) == 10_000 - 77


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (httpx2.ConnectError(""), 10_000),
        (httpx2.ReadTimeout(""), 9000),
        (KeyboardInterrupt(), 9000),
    ],
)
def test_a_failed_request_frees_its_slot(client, quota, error, expected):
    def fail(_):
        raise error

    with pytest.raises(type(error)):
        answering(quota, fail).post(URL, json=BODY)
    assert (balance(client, TOKENS), is_slot_free(client)) == (expected, True)


@pytest.mark.parametrize("stall_in", ["head", "body", "429"])
def test_a_cancelled_request_frees_its_slot(client, quota, stall_in):
    async def main():
        async def stall():
            assert not is_slot_free(client)
            # Unlike a task's cancellation, this one also fails every await during the cleanup.
            scope.cancel()
            await anyio.sleep_forever()

        async def body():
            yield usage(10)
            await stall()

        async def respond(_):
            if stall_in == "head":
                await stall()
            return httpx2.Response(429 if stall_in == "429" else 200, content=body())

        async with httpx2.AsyncClient(
            transport=quota.transport(httpx2.MockTransport(respond))
        ) as http:
            with anyio.CancelScope() as scope:
                await http.post(URL, json=BODY)
        assert scope.cancelled_caught

    asyncio.run(main())
    eventually(lambda: is_slot_free(client))


def test_a_response_that_is_dropped_unread_frees_its_slot_with_a_warning(client, quota):
    http = answering(quota, lambda _: httpx2.Response(200, stream=Chunks2([b""])))
    with pytest.warns(ResourceWarning, match="never released"):
        http.send(http.build_request("GET", URL), stream=True)
        gc.collect()
    eventually(lambda: is_slot_free(client))


def test_a_response_outlives_the_limiter_but_no_request_is_sent_without_it(server, caplog):
    def respond(_):
        server.kill()
        return httpx2.Response(200, headers={"ratelimit-remaining": "1"}, content=usage(70))

    with paceline.Client(server.address) as client, caplog.at_level(logging.WARNING):
        http = answering(Quota(client, requests=REQUESTS, tokens=TOKENS), respond)
        assert http.post(URL, json=BODY).content == usage(70)
        assert "not reported" in caplog.text
        with pytest.raises(paceline.Unavailable):
            http.post(URL, json=BODY)


def test_bad_arguments_are_named(client):
    for error, match, options in [
        (ValueError, "needs a claim", {}),
        (ValueError, "two keys", {"requests": "key", "tokens": "key"}),
        (TypeError, "requests", {"requests": 5}),
        (TypeError, "estimate", {"tokens": "key", "estimate": 5}),
        (ValueError, "max_wait", {"tokens": "key", "max_wait": -1}),
    ]:
        with pytest.raises(error, match=match):
            Quota(client, **options)
    with pytest.raises(TypeError, match="HTTPTransport"):
        Quota(client, requests="key").transport(httpx2.Client)
