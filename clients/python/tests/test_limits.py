"""The limiter calls, on both kinds of client."""

import asyncio
import inspect
import math
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from paceline import AsyncClient, Claim, Client, RateLimit, RateLimited, Rejected
from support import eventually

TEN = "1/day burst 10"


class Awaiting:
    """Makes each call of an `AsyncClient` on a new event loop."""

    def __init__(self, client):
        self.client = client

    def __getattr__(self, name):
        return lambda *args, **options: asyncio.run(getattr(self.client, name)(*args, **options))


@pytest.fixture(params=["sync", "async"])
def either(request, client, async_client):
    return client if request.param == "sync" else Awaiting(async_client)


def remaining(client, key, limit=TEN):
    return math.floor(client.try_consume(Claim(key, limit, tokens=0)).buckets[0].remaining)


def test_a_decision_says_what_is_left_and_when_to_retry(either):
    claim = Claim("k", "2/hour sliding")
    first, second, third = (either.try_consume(claim) for _ in range(3))
    assert [bool(first), second.allowed, bool(third)] == [True, True, False]
    assert (first.retry_after, first.lost) == (0, False)
    assert [(it.key, it.remaining, it.capacity) for it in first.buckets] == [("k", 1, 2)]
    assert 3000 < third.retry_after < 3700 and third.buckets[0].exceeded
    with pytest.raises(RateLimited, match="'k'") as refusal, third:
        pytest.fail("a refused decision ran its block")
    assert (refusal.value.retry_after, refusal.value.reason) == (third.retry_after, "RATE_LIMITED")


def test_claims_are_granted_together_or_not_at_all(either):
    assert not either.try_consume(Claim("a", TEN), *spent(either, "c"))
    assert remaining(either, "a") == 10
    assert either.try_consume(Claim("a", TEN, tokens=4, headroom=6))
    assert not either.try_consume(Claim("a", TEN, headroom=6))


def spent(client, key):
    claim = Claim(key, "1/day")
    assert client.try_consume(claim)
    return [claim]


@pytest.mark.parametrize(
    ("limit", "capacity", "seconds"),
    [(0.001, 1, 1000), (RateLimit(2, "hour", burst=3), 3, 1800), ("1/day burst 2", 2, 86400)],
)
def test_a_limit_is_a_number_a_rate_limit_or_the_notation(client, limit, capacity, seconds):
    [bucket] = client.try_consume(Claim("k", limit)).buckets
    assert (bucket.capacity, bucket.full_after) == (capacity, pytest.approx(seconds, rel=0.01))


def test_a_key_with_several_limits_reports_each(client):
    [bucket] = client.try_consume(Claim("k", "1/hour burst 9; 5/day fixed")).buckets
    assert (bucket.limit, bucket.remaining) == ("5/day fixed", 4)
    assert [part.capacity for part in bucket.parts] == [9, 5]
    [bucket] = client.try_consume(Claim("lone", TEN)).buckets
    assert (bucket.limit, bucket.parts) == (TEN, ())


def test_acquire_waits_or_says_that_it_cannot(either):
    either.pause("k", timedelta(milliseconds=500), limit=100)
    assert either.acquire(Claim("k", 100), max_wait=math.inf).waited > 0
    with pytest.raises(RateLimited) as refusal:
        either.acquire(*spent(either, "daily"), max_wait=timedelta(minutes=1))
    assert refusal.value.retry_after > 86000


def test_a_higher_priority_is_served_first(server, client):
    [claim] = spent(client, "k")
    with ThreadPoolExecutor() as threads:
        low = threads.submit(client.acquire, claim)
        eventually(lambda: server.metric("waiters") == 1)
        high = threads.submit(client.acquire, claim, priority=1)
        eventually(lambda: server.metric("waiters") == 2)
        client.adjust("k", 1, limit=claim.limit)
        eventually(lambda: low.done() or high.done())
        assert (low.done(), high.done()) == (False, True)
        client.close()


def test_adjust_charges_refunds_and_follows_an_upstream(either):
    assert math.floor(either.adjust("k", -13, limit=TEN).remaining) == -3
    assert math.floor(either.adjust("k", 8, limit=TEN).remaining) == 5
    assert math.floor(either.adjust("k", limit=TEN, at_most=2).remaining) == 2
    assert math.floor(either.adjust("k", limit=TEN, at_most=7).remaining) == 2
    window = either.adjust("w", limit="9/day fixed", at_most=4, resets_after=timedelta(hours=1))
    assert (window.remaining, window.full_after) == (4, pytest.approx(3600, abs=60))


def test_a_pause_stops_a_bucket_until_the_latest_one_ends(either):
    assert either.pause("k", 600, limit=TEN) == pytest.approx(600, abs=60)
    assert either.pause("k", 1, limit=TEN) > 500
    decision = either.try_consume(Claim("k", TEN))
    assert not decision and decision.buckets[0].paused_for > 500


def test_a_rejection_has_the_servers_reason(either):
    for claim, reason in [("k", "NO_LIMIT"), (Claim("k", TEN, tokens=11), "EXCEEDS_CAPACITY")]:
        with pytest.raises(Rejected) as rejection:
            either.try_consume(claim)
        assert rejection.value.reason == reason


@pytest.mark.parametrize("claims", [[], [""], [Claim("k", "1/day calendar Moon/Tycho")]])
def test_a_bad_argument_that_the_server_finds_is_also_a_value_error(either, claims):
    with pytest.raises(Rejected) as rejection:
        either.try_consume(*claims)
    assert isinstance(rejection.value, ValueError) and rejection.value.reason == "INVALID_REQUEST"


def test_threads_and_event_loops_share_one_connection(server):
    client, claim = Client(server.address), Claim("k", "1/day burst 1000")

    @client.limit(Claim("other", "1/day burst 1000"))
    async def call():
        return 1

    async def gather():
        return sum(await asyncio.gather(*(call() for _ in range(100))))

    with ThreadPoolExecutor(12) as threads:
        loops = [threads.submit(asyncio.run, gather()) for _ in range(4)]
        allowed = sum(map(bool, threads.map(client.try_consume, [claim] * 1500)))
    assert (allowed, sum(loop.result() for loop in loops)) == (1000, 400)
    assert remaining(client, "other", claim.limit) == 600


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_the_decorator_takes_a_token_for_each_call_of_any_kind_of_function(server, client, kind):
    limit = kind(server.address).limit(Claim("k", "1/day burst 4"), max_wait=0)

    @limit
    def add(a, b=1):
        """Adds."""
        return a + b

    @limit
    async def add_async(a):
        return a + 1

    @limit
    def echo():
        yield (yield)

    @limit
    async def echo_async():
        try:
            yield (yield)
        except KeyError:
            yield "caught"

    async def drive(generator):
        steps = [await anext(generator), await generator.asend(7), await generator.athrow(KeyError)]
        await generator.aclose()
        return steps

    assert (add.__name__, add.__doc__) == ("add", "Adds.") and inspect.iscoroutinefunction(
        add_async
    )
    assert remaining(client, "k", "1/day burst 4") == 4
    generator = echo()
    assert (add(1, b=2), asyncio.run(add_async(1))) == (3, 2)
    assert (next(generator), generator.send(7)) == (None, 7)
    assert asyncio.run(drive(echo_async())) == [None, 7, "caught"]
    with pytest.raises(RateLimited):
        add(1)
