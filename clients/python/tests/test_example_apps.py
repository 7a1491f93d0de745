"""The FastAPI, Flask and Django examples, under uvicorn and gunicorn."""

import socket
import sys
import time

import httpx2
import pytest
from llm_provider import EXAMPLES
from support import TIMEOUT, eventually


@pytest.fixture
def serve(spawn):
    """Starts an example on a socket that is already listening, and returns its `get`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, fd = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        commands = {
            "uvicorn": ["uvicorn", f"--fd={fd}"],
            "gunicorn": ["gunicorn", f"--bind=fd://{fd}", "--preload", "--workers=2"],
        }
        with httpx2.Client(base_url=url, trust_env=False, timeout=TIMEOUT) as http:

            def serve(program, module, server):
                command = (sys.executable, "-m", *commands[program], f"{module}:app")
                environment = {"PACELINE_SERVER": server.address}
                spawn(*command, cwd=EXAMPLES, env=environment, pass_fds=[fd])
                return lambda path="/", key="": http.get(path, headers={"x-api-key": key})

            yield serve


def decided(get, *arguments):
    """Repeats a request that the limiter was too slow for, as it may be on a busy machine."""
    for _ in range(20):
        if "ratelimit" in (response := get(*arguments)).headers:
            return response
    raise AssertionError("the limiter made no decision")


def five_quick(get, keys):
    """Sends five requests before the regular tier gains a token, in as many tries as it takes."""
    for _ in range(20):
        start = time.monotonic()
        responses = [get("/", key) for key in keys]
        if time.monotonic() - start < 0.5:
            return responses
        time.sleep(2)
    raise AssertionError("the machine is too busy for five quick requests")


def test_fastapi_has_tiers_and_a_limit_on_one_route(serve, server):
    get = serve("uvicorn", "fastapi_app", server)
    eventually(lambda: get("/", "premium-key").is_success)

    responses = five_quick(get, ["regular-key"] * 5)
    assert [response.status_code for response in responses] == [200, 200, 200, 200, 429]
    for response, left in zip(responses, [3, 2, 1, 0, 0], strict=True):
        assert response.headers["ratelimit"] == f'"default";r={left};t=1'
        assert response.headers["ratelimit-policy"] == '"default";q=4;w=2'
    time.sleep(int(responses[4].headers["retry-after"]))
    assert decided(get, "/", "regular-key").json() == {"message": "hello"}

    # Made-up keys share their address's bucket.
    assert five_quick(get, "abcde")[4].status_code == 429

    def export_is_served():
        return decided(get, "/export", "premium-key").is_success

    # The slot of one export is released in the background, so the next may have to try again.
    eventually(export_is_served)
    eventually(export_is_served)
    assert int(decided(get, "/export", "premium-key").headers["retry-after"]) > 3000
    other_route = decided(get, "/", "premium-key")
    assert (other_route.status_code, other_route.headers["ratelimit-limit"]) == (200, "40")

    server.kill()
    assert get("/", "premium-key").status_code == 503


@pytest.mark.parametrize("module", ["flask_app", "django_app"])
def test_wsgi_workers_share_a_limit_and_fail_open(serve, server, module):
    get = serve("gunicorn", module, server)
    responses = [decided(get) for _ in range(4)]
    assert (responses[0].json(), responses[3].status_code) == ({"message": "hello"}, 429)
    assert responses[3].headers["ratelimit-limit"] == "3"
    assert 1 <= int(responses[3].headers["retry-after"]) <= 62

    server.kill()
    assert get().json() == {"message": "hello"}
