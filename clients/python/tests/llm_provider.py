"""Runs the examples' mock LLM provider, and reads the buckets that pace calls to it."""

import sys
from pathlib import Path

import httpx2
from paceline import Claim

EXAMPLES = Path(__file__).parents[3] / "examples" / "python"

# These gain less than a token while a test runs, so that balances can be compared exactly.
REQUESTS = Claim("requests", "1/day burst 100")
TOKENS = Claim("tokens", "1/day burst 10000")
ONE_SLOT = Claim("requests", "1/day burst 100; 1 concurrent")


class Provider:
    def __init__(self, spawn, *flags):
        command = (sys.executable, "-m", "llm_quota.provider", "--port=0", *flags)
        line = spawn(*command, cwd=EXAMPLES).stderr.readline()
        assert line.startswith("listening on"), line
        self.url = f"http://{line.split()[-1]}"

    def post(self, path, **options):
        with httpx2.Client(trust_env=False, verify=False) as http:
            return http.post(self.url + path, **options)

    def count(self, name):
        with httpx2.Client(trust_env=False, verify=False) as http:
            return http.get(f"{self.url}/stats").json()[name]


def bucket(client, claim):
    return client.try_consume(Claim(claim.key, claim.limit, tokens=0)).buckets[0]


def balance(client, claim):
    return int(bucket(client, claim).remaining // 1)


def is_slot_free(client):
    return bucket(client, ONE_SLOT).parts[1].remaining == 1
