"""The ASGI and WSGI middleware's rules. Each test runs on both, with a real server."""

import asyncio
import logging
import threading
from wsgiref.validate import validator

import httpx2
import paceline
import pytest
from paceline import Claim, asgi, wsgi
from support import TIMEOUT, Server, eventually

TWO = Claim("user", "2/hour burst 2")
SLOT = Claim("slot", "1 concurrent")


def is_slot_free(client):
    return client.try_consume(Claim(SLOT.key, SLOT.limit, tokens=0)).buckets[0].remaining == 1


def asgi_app(headers, chunks):
    async def app(scope, receive, send):
        encoded = [(name.encode(), value.encode()) for name, value in headers]
        await send({"type": "http.response.start", "status": 200, "headers": encoded})
        for chunk in chunks():
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})

    return app


def wsgi_app(headers, chunks):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/plain"), *headers])
        return chunks()

    return app


@pytest.fixture(params=["asgi", "wsgi"])
def guard(request, client, async_client):
    """Returns a function that sends a request to a guarded app, on the other kind of client."""

    def guard(claims, *, app_headers=(), chunks=lambda: [b"served"], **options):
        options = {"claims": lambda _: claims, "timeout": TIMEOUT} | options
        if request.param == "wsgi":
            app = validator(wsgi_app(app_headers, chunks))
            app = wsgi.RateLimitMiddleware(app, **{"client": async_client} | options)
            http = httpx2.Client(transport=httpx2.WSGITransport(app))
            return lambda **headers: http.get("http://app.test/", **headers)
        app = asgi_app(app_headers, chunks)
        app = asgi.RateLimitMiddleware(app, **{"client": client} | options)
        http = httpx2.AsyncClient(transport=httpx2.ASGITransport(app))
        return lambda **headers: asyncio.run(http.get("http://app.test/", **headers))

    return guard


def test_a_request_over_its_limit_gets_an_empty_429_with_the_headers(guard):
    get = guard(TWO)
    first, _, refused = get(), get(), get()
    assert (first.status_code, first.text) == (200, "served")
    assert (refused.status_code, refused.text) == (429, "")
    assert {name: value for name, value in first.headers.items() if "ratelimit" in name} == {
        "ratelimit-limit": "2",
        "ratelimit-remaining": "1",
        "ratelimit-reset": "1800",
        "ratelimit-policy": '"default";q=2;w=3600',
        "ratelimit": '"default";r=1;t=1800',
    }
    assert "retry-after" not in first.headers
    assert 1700 < int(refused.headers["retry-after"]) <= 1800
    assert refused.headers["ratelimit"] == f'"default";r=0;t={refused.headers["retry-after"]}'


def test_a_grpc_request_is_refused_with_a_grpc_status(guard):
    get = guard(Claim("user", "1/hour"))
    get()
    refused = get(headers={"content-type": "application/grpc-web"})
    assert (refused.status_code, refused.headers["grpc-status"]) == (200, "8")


def test_the_apps_own_headers_are_kept(guard):
    response = guard(TWO, app_headers=[("RateLimit-Remaining", "7")])()
    assert response.headers.get_list("ratelimit-remaining") == ["7"]
    assert response.headers["ratelimit-limit"] == "2"


@pytest.mark.parametrize("nothing", [None, []])
def test_a_request_with_no_claims_does_not_ask_the_limiter(guard, server, nothing):
    server.kill()
    assert guard(nothing, on_failure="refuse")().status_code == 200


def test_errors_that_a_caller_can_provoke_never_fail_open(guard, tmp_path):
    config = tmp_path / "paceline.toml"
    config.write_text('[[limits]]\nkey = "banned"\ndeny = true\n')
    with paceline.Client.embedded(config) as client:
        for claims, status in [
            ("banned", 403),
            (Claim("k" * 2000, 1), 400),
            ([TWO, Claim("cost", 1, tokens=2)], 429),
        ]:
            response = guard(claims, client=client, on_failure="allow")()
            assert (response.status_code, "retry-after" in response.headers) == (status, False)


@pytest.mark.parametrize(("on_failure", "status"), [("allow", 200), ("refuse", 503)])
@pytest.mark.parametrize("outage", [Server.kill, Server.freeze])
def test_on_failure_applies_while_the_limiter_is_down_or_slow(
    guard, server, on_failure, status, outage
):
    outage(server)
    response = guard(TWO, on_failure=on_failure, timeout=0.1)()
    assert (response.status_code, "ratelimit" in response.headers) == (status, False)


def test_an_outage_is_logged_once_and_without_the_key(guard, caplog):
    claims = ["secret with no limit"]
    get = guard(claims)
    with caplog.at_level(logging.INFO, "paceline"):
        assert [get().status_code for _ in range(3)] == [200] * 3
        claims[:] = [TWO]
        get()
    records = [record for record in caplog.records if record.name == "paceline"]
    assert [record.levelname for record in records] == ["WARNING", "INFO"]
    assert "NO_LIMIT" in caplog.text and "secret" not in caplog.text


def test_the_warning_for_a_key_with_no_limit_names_the_fix(guard, caplog):
    guard("secret")()
    assert "Claim(key, limit)" in caplog.text and "secret" not in caplog.text


def test_max_wait_delays_a_request_until_its_slot_is_free(guard, client, server):
    permit = client.acquire(SLOT)

    def release_once_it_waits():
        eventually(lambda: server.metric("waiters") == 1)
        permit.release()

    assert guard(SLOT)().status_code == 429
    threading.Thread(target=release_once_it_waits).start()
    assert guard(SLOT, max_wait=TIMEOUT)().status_code == 200


@pytest.mark.parametrize("fails", [False, True])
def test_slots_are_held_until_the_body_ends(guard, client, fails):
    held = []

    def chunks():
        yield b"first"
        # A call that waits gives an early release the time to arrive.
        with pytest.raises(paceline.RateLimited):
            client.acquire(SLOT, max_wait=0.2)
        held.append(True)
        if fails:
            raise ZeroDivisionError

    get = guard(SLOT, chunks=chunks)
    if fails:
        with pytest.raises(ZeroDivisionError):
            get()
    else:
        assert get().text == "first"
    assert held
    eventually(lambda: is_slot_free(client))


def test_bad_arguments_are_named(guard):
    with pytest.raises(ValueError, match="on_failure"):
        guard(TWO, on_failure="ignore")
    with pytest.raises(TypeError, match="client"):
        guard(TWO, client="127.0.0.1:50051")


def test_a_wsgi_body_that_is_closed_unread_is_closed_too_and_frees_its_slot(client):
    chunks = (chunk for chunk in [b"unread"])
    app = wsgi.RateLimitMiddleware(
        wsgi_app([], lambda: chunks), client=client, claims=lambda _: SLOT, timeout=TIMEOUT
    )
    body = app({}, lambda *_: None)
    assert not is_slot_free(client)
    body.close()
    assert list(chunks) == []
    eventually(lambda: is_slot_free(client))


def test_asgi_frees_slots_before_background_work_and_on_cancellation(client):
    async def app(scope, receive, send):
        if scope["path"] == "/background":
            await asgi_app([], list)(scope, receive, send)
        started.release()
        await asyncio.Future()

    async def claims(_):
        return SLOT

    async def discard(_):
        pass

    async def main():
        guarded = asgi.RateLimitMiddleware(app, client=client, claims=claims, timeout=TIMEOUT)
        tasks = []
        for path in ("/background", "/stalled"):
            await asyncio.to_thread(eventually, lambda: is_slot_free(client))
            tasks.append(
                asyncio.create_task(guarded({"type": "http", "path": path}, None, discard))
            )
            await started.acquire()
        assert not is_slot_free(client)
        tasks[1].cancel()
        await asyncio.to_thread(eventually, lambda: is_slot_free(client))

    started = asyncio.Semaphore(0)
    asyncio.run(main())


@pytest.mark.parametrize("kind", ["lifespan", "websocket"])
def test_asgi_passes_other_scopes_through(client, kind):
    seen = []

    async def app(scope, receive, send):
        seen.append(scope["type"])

    guarded = asgi.RateLimitMiddleware(app, client=client, claims=pytest.fail)
    asyncio.run(guarded({"type": kind}, None, None))
    assert seen == [kind]
