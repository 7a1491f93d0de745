"""Connecting, reconnecting and closing, and embedded servers."""

import asyncio
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from paceline import AsyncClient, Claim, Client, Error, Rejected, Unavailable
from support import TIMEOUT, eventually

DAILY = Claim("k", "1/day")
CONFIG = """
[[limits]]
key = "user/*"
rate = "1/day"

[[clients]]
name = "tester"
token_env = "TEST_TOKEN"
keys = ["user/*"]
"""
TOKEN = "0123456789abcdef0123456789abcdef"


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("TEST_TOKEN", TOKEN)
    (tmp_path / "paceline.toml").write_text(CONFIG)
    return tmp_path / "paceline.toml"


def test_the_environment_gives_the_server_and_the_token(start_server, config, monkeypatch):
    monkeypatch.setenv("PACELINE_SERVER", start_server("--config", config).address)
    monkeypatch.setenv("PACELINE_TOKEN", TOKEN)
    assert Client().try_consume("user/1")
    with pytest.raises(Rejected) as rejection:
        Client(token="another").try_consume("user/2")
    assert rejection.value.reason == "BAD_TOKEN"


def test_mutual_tls(start_server, tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test "
        "-addext subjectAltName=DNS:limits.test -addext basicConstraints=CA:FALSE"
    )
    subprocess.run([*request.split(), "-out", cert, "-keyout", key], check=True)
    server = start_server("--tls-cert", cert, "--tls-key", key, "--tls-client-ca", cert)
    tls = {"tls_ca": cert, "tls_server_name": "limits.test"}
    assert Client(server.address, tls_cert=cert, tls_key=str(key), **tls).try_consume(DAILY)
    with pytest.raises(Unavailable):
        Client(server.address, **tls).try_consume(DAILY)


def test_a_client_connects_on_first_use_and_after_a_restart(start_server):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    client = Client(address)
    with pytest.raises(Unavailable, match=address) as failure:
        client.try_consume(DAILY)
    assert failure.value.reason is None
    for _ in range(2):
        server = start_server(listen=address)
        assert client.try_consume(DAILY)
        server.process.terminate()
        assert server.process.wait(TIMEOUT) == 0


def test_closing_fails_the_calls_in_progress_and_later_ones(server, client):
    client.acquire(DAILY)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(client.acquire, DAILY)
        eventually(lambda: server.metric("waiters") == 1)
        client.close()
        with pytest.raises(Error, match="closed"):
            waiting.result(TIMEOUT)
    eventually(lambda: server.metric("waiters") == 0)
    with pytest.raises(Error, match="closed"):
        client.try_consume(DAILY)


def test_each_embedded_client_has_a_server_of_its_own(config):
    first, second = Client.embedded(), Client.embedded(config, token=TOKEN)
    assert [bool(first.try_consume(Claim("user/1", "1/day"))) for _ in range(2)] == [True, False]
    assert [bool(second.try_consume("user/1")) for _ in range(2)] == [True, False]


def test_an_embedded_server_serves_waiters_on_an_event_loop():
    async def main():
        async with AsyncClient.embedded() as client:
            permits = await asyncio.gather(*(client.acquire(Claim("k", 20)) for _ in range(5)))
        with pytest.raises(Error, match="closed"):
            await client.try_consume(DAILY)
        return permits

    assert sum(permit.waited for permit in asyncio.run(main())) > 0
