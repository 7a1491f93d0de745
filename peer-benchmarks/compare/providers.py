"""Three processes on two replicas share a mock provider's quota, with a margin of 5%.

`providers.py KIND SECONDS` prints one run's figures as JSON, for the system tests.
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

from .measurement import Measurement
from .mock_provider import Quota, provider
from .processes import background, paceline, redis, wait_until

PROCESSES = 3
SECONDS = 30
# Each kind has the provider's count, the limit with its margin, and each process's threads.
# A call that is delayed after its grant can land in the provider's next window. The margin of a
# window is as large as the number of threads, so no delay can cause a 429.
KINDS = {
    "sliding": (120, "114/second sliding", 2),
    "calendar": (120, "114/second calendar", 2),
    "concurrent": (20, "19 concurrent", 10),
}


def share_quota(kind: str, seconds: float) -> dict[str, float]:
    """Returns the number of 429s, and the percentage of the allowance that was used."""
    count, limit, threads = KINDS[kind]
    quota = Quota(kind, count)
    with ExitStack() as stack:
        store = f"redis://127.0.0.1:{stack.enter_context(redis()).port}"
        replicas = [stack.enter_context(paceline("--store", store)) for _ in range(2)]
        address = f"127.0.0.1:{stack.enter_context(provider(quota))}"
        command = [sys.executable, "-m", "compare.provider_caller"]
        callers = [
            stack.enter_context(
                background(*command, replicas[number % 2].address, address, limit, threads)
            )
            for number in range(PROCESSES)
        ]

        def all_are_served() -> bool:
            if any(caller.process.poll() is not None for caller in callers):
                raise ChildProcessError("a caller has ended")
            return len(quota.callers) == PROCESSES

        wait_until("a call from every process", all_are_served)
        # The first window starts unused, which would flatter the figure.
        time.sleep(1)
        quota.callers.clear()
        start, before = time.monotonic(), quota.accepted
        time.sleep(seconds)
        wait_until("another call from every process", all_are_served)
        allowance = quota.calls_per_second * (time.monotonic() - start)
        return {"refused": quota.refused, "used": 100 * (quota.accepted - before) / allowance}


def measure() -> Iterator[Measurement]:
    for kind in KINDS:
        figures = share_quota(kind, SECONDS)
        if figures["refused"]:
            raise AssertionError(f"the {kind} provider refused {figures['refused']} calls")
        what = f"A provider's {kind} quota, with no 429: % of the allowance used"
        yield Measurement(what, figures["used"], 90)


if __name__ == "__main__":
    print(json.dumps(share_quota(sys.argv[1], float(sys.argv[2]))))
