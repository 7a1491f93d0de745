"""Claims, limits and errors as values, and the arguments that are refused."""

import copy
import dataclasses
import math
import pickle

import pytest
from paceline import Claim, Client, RateLimit, RateLimited, Rejected


def test_a_claim_is_a_frozen_value():
    claim = Claim("k", RateLimit(120, "minute", 5), tokens=2)
    assert claim.limit.per_second == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        claim.tokens = 3
    copies = [pickle.loads(pickle.dumps(claim)), copy.deepcopy(claim)]
    assert len({claim, *copies}) == 1
    client = Client.embedded()
    for other in [*copies, dataclasses.replace(claim, tokens=1)]:
        assert client.adjust("k", 5, limit=claim.limit).remaining == 5
        assert client.try_consume(other).buckets[0].remaining == 5 - other.tokens


def test_errors_keep_their_fields_between_processes():
    limited = pickle.loads(pickle.dumps(RateLimited("wait", 1.5)))
    assert (str(limited), limited.retry_after, limited.reason) == ("wait", 1.5, "RATE_LIMITED")
    assert pickle.loads(pickle.dumps(Rejected("no", "NO_LIMIT"))).reason == "NO_LIMIT"


@pytest.mark.parametrize(
    ("error", "names", "call"),
    [
        (TypeError, "key", lambda _: Claim(7)),
        (TypeError, "limit", lambda _: Claim("k", True)),
        (TypeError, "limit", lambda _: Claim("k", [1])),
        (ValueError, "limit", lambda _: Claim("k", 0)),
        (ValueError, "limit", lambda _: Claim("k", math.nan)),
        (ValueError, "limit", lambda _: Claim("k", 10**400)),
        (ValueError, "fortnite", lambda client: client.try_consume(Claim("k", "5/fortnite"))),
        (TypeError, "tokens", lambda _: Claim("k", tokens=1.5)),
        (ValueError, "tokens", lambda _: Claim("k", tokens=-1)),
        (ValueError, "headroom", lambda _: Claim("k", headroom=2**64)),
        (ValueError, "count", lambda _: RateLimit(-1)),
        (ValueError, "per", lambda _: RateLimit(1, "week")),
        (ValueError, "burst", lambda _: RateLimit(1, burst=0)),
        (TypeError, "Claim", lambda client: client.try_consume(["k"])),
        (ValueError, "priority", lambda client: client.try_consume("k", priority=2**31)),
        (ValueError, "max_wait", lambda client: client.acquire("k", max_wait=-1)),
        (ValueError, "max_wait", lambda client: client.acquire("k", max_wait=math.nan)),
        (TypeError, "max_wait", lambda client: client.acquire("k", max_wait="1s")),
        (ValueError, "at_most", lambda client: client.adjust("k", at_most=-1)),
        (ValueError, "seconds", lambda client: client.pause("k", -1)),
        (TypeError, "takes claims", lambda client: client.limit(print)),
        (ValueError, "address", lambda _: Client("ftp://127.0.0.1")),
        (ValueError, "token", lambda _: Client(token="a\0b")),
        (ValueError, "tls_key", lambda _: Client(tls_cert="cert.pem")),
        (ValueError, "tls_ca", lambda _: Client(tls_ca="missing.pem")),
        (ValueError, "missing.toml", lambda _: Client.embedded("missing.toml")),
    ],
)
def test_a_bad_argument_is_named(error, names, call):
    with Client.embedded() as client, pytest.raises(error, match=names):
        call(client)
