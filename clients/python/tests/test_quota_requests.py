"""`Quota.adapter` under requests, against the mock provider."""

import gc
import io
import json
import socket

import pytest
import requests
from llm_provider import ONE_SLOT, TOKENS, Provider, balance, bucket, is_slot_free
from paceline.http import Quota
from support import eventually, output_of

BODY = {"input": "Hello", "max_output_tokens": 2000}


@pytest.fixture
def provider(spawn):
    return Provider(spawn)


@pytest.fixture
def session(async_client):
    with requests.Session() as session:
        session.trust_env = False
        session.mount("http://", Quota(async_client, requests=ONE_SLOT, tokens=TOKENS).adapter())
        yield session


def test_every_way_of_reading_a_body_settles_and_frees_the_slot(client, provider, session):
    def post(body=BODY, **options):
        return session.post(f"{provider.url}/v1/responses", json=body, **options)

    def read_raw():
        raw = post(stream=True).raw
        raw.decode_content = True
        assert json.load(raw)["usage"]

    def read_events():
        response = post(BODY | {"stream": True}, stream=True)
        assert not is_slot_free(client)
        assert b"event: response.completed" in list(response.iter_lines())

    def read_compressed():
        assert post().headers["content-encoding"] in ("gzip", "deflate")

    def send_a_file():
        file = io.BytesIO(json.dumps(BODY).encode())
        assert session.post(f"{provider.url}/v1/responses", data=file).ok

    for read in (read_compressed, read_raw, read_events, send_a_file):
        read()
        assert is_slot_free(client)
        assert balance(client, TOKENS) == 10_000 - provider.count("tokens")


def test_a_body_that_is_closed_unread_keeps_its_estimate(client, provider, session):
    with session.post(f"{provider.url}/v1/responses", json=BODY, stream=True):
        assert not is_slot_free(client)
    assert is_slot_free(client)
    assert balance(client, TOKENS) == 10_000 - 2002


def test_a_body_that_is_dropped_frees_its_slot_with_a_warning(client, provider, session):
    with pytest.warns(ResourceWarning, match="never released"):
        session.post(f"{provider.url}/v1/responses", json=BODY, stream=True)
        gc.collect()
    eventually(lambda: is_slot_free(client))


def test_a_throttle_is_returned_and_pauses_both_keys(client, provider, session):
    provider.post("/throttle/600")
    response = session.post(f"{provider.url}/v1/responses", json=BODY, stream=True)
    assert (response.status_code, provider.count("throttled")) == (429, 1)
    assert response.json()["error"]["code"] == "rate_limit_exceeded"
    assert "x-should-retry" not in response.headers
    assert all(bucket(client, claim).paused_for > 500 for claim in (ONE_SLOT, TOKENS))


def test_a_spent_quota_is_marked(provider, session):
    provider.post("/spend")
    response = session.post(f"{provider.url}/v1/responses", json=BODY)
    assert (response.status_code, response.headers["x-should-retry"]) == (429, "false")


def test_a_request_that_never_connected_gets_its_tokens_back(client, session):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(requests.ConnectionError):
            session.post(f"http://127.0.0.1:{unused.getsockname()[1]}", json=BODY)
    assert is_slot_free(client)
    assert balance(client, TOKENS) == 10_000


def test_a_request_that_timed_out_keeps_its_estimate(client, session):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(requests.ReadTimeout):
        session.post(f"http://127.0.0.1:{silent.getsockname()[1]}", json=BODY, timeout=(60, 0.1))
    assert is_slot_free(client)
    assert balance(client, TOKENS) == 10_000 - 2002


def test_no_http_library_is_imported_until_it_is_used(python):
    code = """
        import sys, paceline, paceline.asgi, paceline.wsgi
        paceline.http.Quota(paceline.Client(), requests="key")
        print({"httpx", "httpx2", "requests", "urllib3"} & set(sys.modules))
    """
    assert output_of(python(code)) == "set()\n"
