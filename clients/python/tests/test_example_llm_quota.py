"""The llm_quota example, checked against the mock provider's own counts."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from llm_provider import EXAMPLES, Provider, balance, bucket
from paceline import Claim
from support import TIMEOUT, eventually, output_of

# These match the example's llm.py.
TOKEN_QUOTA = 60_000
TOKEN_LIMIT = 54_000
IN_FLIGHT = 8


@pytest.fixture
def deploy(spawn, server):
    """Starts a provider with a window in seconds. Returns it, and a function to run modules."""

    def deploy(window):
        provider = Provider(spawn, f"--window={window}")
        environment = {
            "PACELINE_SERVER": server.address,
            "OPENAI_BASE_URL": f"{provider.url}/v1",
            "OPENAI_API_KEY": "mock",
            "LLM_WINDOW": str(window),
        }

        def run(module, *arguments):
            command = (sys.executable, "-m", f"llm_quota.{module}", *arguments)
            return spawn(*command, cwd=EXAMPLES, env=environment)

        return provider, run

    return deploy


def prompts(name, count):
    """Returns prompts of 300 to 1,200 bytes. Some cost less than estimated, and some more."""
    return [f"{name} {number:0{300 + number * 37 % 880}}" for number in range(count)]


def answers_of(job, lines):
    output, errors = job.communicate("\n".join(lines), timeout=TIMEOUT)
    assert job.returncode == 0, errors
    return output.count("An answer of")


def test_two_workers_two_jobs_and_a_direct_caller_keep_to_one_quota(deploy, server, client):
    provider, run = deploy(3)
    run("work"), run("work")
    eventually(lambda: server.metric("workers") == 2)
    direct = run("ask", *prompts("ask", 20))
    with ThreadPoolExecutor() as pool:
        first = pool.submit(answers_of, run("batch"), prompts("first", 250))
        eventually(lambda: provider.count("tokens") > TOKEN_QUOTA)
        provider.post("/throttle/2")
        second = pool.submit(answers_of, run("batch"), prompts("second", 80))
        for key in ("llm/requests", "llm/tokens"):
            eventually(lambda key=key: bucket(client, Claim(key, 1)).paused_for)
        assert (first.result(), second.result()) == (250, 80)
    assert output_of(direct).count("An answer of") == 20
    assert (provider.count("accepted"), provider.count("over_limit")) == (350, 0)
    assert provider.count("tokens") > 2 * TOKEN_QUOTA, "too little work to need pacing"
    # Every caller paused, so only the calls that were already in flight were throttled.
    assert 1 <= provider.count("throttled") <= IN_FLIGHT


def test_a_direct_caller_waits_out_a_throttle_and_is_charged_the_real_cost(deploy, client):
    provider, run = deploy(3600)
    provider.post("/throttle/1")
    assert output_of(run("ask", "one", "two")).count("An answer of") == 2
    assert (provider.count("throttled"), provider.count("accepted")) == (1, 2)
    tokens = Claim("llm/tokens", f"{TOKEN_LIMIT}/hour sliding")
    assert balance(client, tokens) == TOKEN_LIMIT - provider.count("tokens")


@pytest.mark.parametrize("quota", ["--requests=2", "--tokens=25"])
def test_the_provider_refuses_a_caller_that_is_not_paced(spawn, quota):
    provider = Provider(spawn, "--window=3600", quota)
    body = {"input": "a", "max_output_tokens": 10}
    responses = [provider.post("/v1/responses", json=body) for _ in range(3)]
    assert [response.status_code for response in responses] == [200, 200, 429]
    assert int(responses[2].headers["retry-after"]) > 3000
    assert provider.count("over_limit") == 1
