"""Local maps under the limits of a real server."""

import asyncio
import collections
import contextlib
import hashlib
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import paceline
import pytest
from map_support import Gauge, Relay, assert_paced
from paceline import Claim, Client, RateLimit, Throttled, current_task, parallel_iter, parallel_map
from support import TIMEOUT, eventually, output_of


def state(client, claim):
    return client.try_consume(Claim(claim.key, claim.limit, tokens=0)).buckets[0]


def test_two_processes_share_one_limit(python):
    code = """
        import time, paceline
        print(flush=True), input()
        claims = [paceline.Claim("k", 40)]
        print(*paceline.parallel_map(lambda _: time.monotonic(), range(10), claims=claims))
    """
    runs = [python(code) for _ in range(2)]
    assert [run.stdout.readline() for run in runs] == ["\n"] * 2
    started = time.monotonic()
    for run in runs:
        print(file=run.stdin, flush=True)
    times = [float(word) for run in runs for word in output_of(run).split()]
    assert len(times) == 20
    assert_paced(started, times, 40)


def test_an_item_that_waits_for_its_own_key_holds_up_no_other(client):
    def claims(host):
        return [Claim(host, "1/hour" if host == "slow" else "1000/second")]

    hosts = ["slow"] * 50 + ["fast"] * 3
    results = parallel_iter(str, hosts, workers=1, claims=claims, client=client)
    assert sorted(next(results).value for _ in range(4)) == ["fast"] * 3 + ["slow"]


def test_a_bad_claim_fails_only_its_item(client):
    def claims(tokens):
        return Claim("k", RateLimit(1000, burst=5), tokens=10 // tokens)

    results = parallel_map(str, [0, 1, 5], claims=claims, client=client)
    (_, raised), (_, too_large) = results.failures()
    assert results.successes() == [(2, "5")] and isinstance(raised, ZeroDivisionError)
    assert (too_large.kind, too_large.reason) == ("invalid", "EXCEEDS_CAPACITY")


def test_a_key_that_is_not_unicode_fails_only_its_item(client):
    file_names = ["a", b"\xff".decode(errors="surrogateescape")]
    results = parallel_map(
        len, file_names, claims=lambda name: Claim(name, 10) if name == "a" else name, client=client
    )
    assert results.successes() == [(0, 1)]
    assert isinstance(results.failures()[0][1], UnicodeEncodeError)


def test_claims_on_one_key_add_up_and_a_task_can_settle_them(async_client, client):
    claim = Claim("k", "1/day burst 100", tokens=10)

    async def settle(_):
        current_task().adjust("k", 15)

    run = paceline.async_parallel_map(settle, range(2), claims=[claim, claim], client=async_client)
    assert asyncio.run(run).ok
    eventually(lambda: round(state(client, claim).remaining) == 90)


def test_a_concurrency_limit_bounds_the_calls(client):
    gauge, barrier = Gauge(), threading.Barrier(2)

    def meet(_):
        with gauge:
            barrier.wait(TIMEOUT)

    assert parallel_map(
        meet, range(20), workers=8, claims=Claim("k", "2 concurrent"), client=client
    ).ok
    assert gauge.peak == 2


def test_a_throttle_pauses_the_shared_limit(client):
    def throttle(_):
        raise Throttled(3600)

    claim = Claim("k", 100)
    with ThreadPoolExecutor() as pool:
        run = pool.submit(parallel_map, throttle, [0], claims=[claim], client=client)
        eventually(lambda: (state(client, claim).paused_for or 0) > 3000)
        client.close()
        with pytest.raises(paceline.Error, match="closed"):
            run.result()


def test_claims_never_fall_back_to_a_private_limit(monkeypatch):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PACELINE_SERVER", f"127.0.0.1:{unused.getsockname()[1]}")
        with pytest.raises(paceline.Unavailable):
            parallel_map(pytest.fail, ["it ran"], claims=[Claim("k", 10)])
        assert parallel_map(str, [1], rate_limit=10).ok


def test_a_client_needs_only_its_keys(start_server, tmp_path):
    config = tmp_path / "paceline.toml"
    digest = hashlib.sha256(b"t").hexdigest()
    config.write_text(f'[[clients]]\nname = "c"\ntoken_sha256 = "{digest}"\nkeys = ["own"]')
    with Client(start_server("--config", config).address, token="t") as client:
        assert parallel_map(str, [1], claims=[Claim("own", 10)], client=client).ok
        with pytest.raises(paceline.Rejected) as rejection:
            parallel_map(str, [1], claims=[Claim("other", 10)], client=client)
    assert rejection.value.reason == "NOT_PERMITTED"


@pytest.mark.parametrize("claims", [[Claim("k", "10000/second burst 100")], None])
def test_a_lost_connection_runs_no_item_twice(server, claims):
    calls, together = collections.Counter(), threading.Barrier(4)
    resumed = threading.Event()

    def call(n):
        calls[n] += 1
        if n < 4:
            # Items 0 to 2 finish, but the server never hears of it. Item 3 outlives the connection.
            together.wait(TIMEOUT)
            relay.drops_data = True
        if n == 3:
            assert resumed.wait(TIMEOUT)
        if n == 19:
            resumed.set()
        return n

    def cut_after_three(done, _):
        if done == 3:
            relay.cut()

    with contextlib.closing(Relay(server.address)) as relay, Client(relay.address) as client:
        options = {"workers": 4, "batch_size": 4, "on_progress": cut_after_three}
        results = parallel_map(call, range(20), claims=claims, client=client, **options)
    assert results.values() == list(range(20)) and set(calls.values()) == {1}


def test_a_job_that_ends_early_keeps_its_finished_results(client):
    results = parallel_map(
        str, range(3), rate_limit="1/hour", client=client, on_progress=lambda *_: client.close()
    )
    assert results.successes() == [(0, "0")]
    assert [isinstance(error, paceline.Error) for _, error in results.failures()] == [True] * 2
