"""The decorators, the process executor, and maps across forks, signals and exits."""

import asyncio
import gc
import inspect
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures.process import BrokenProcessPool

import pytest
from paceline import (
    Claim,
    Retry,
    Throttled,
    async_parallel,
    current_task,
    parallel,
    parallel_map,
)
from support import TIMEOUT, output_of

# Python 3.12 warns of any fork in a process with threads.
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")


@parallel(executor="process", workers=2)
def add(a, b=1):
    """Adds."""
    return a + b, os.getpid()


class Scale:
    def __init__(self, factor):
        self.factor = factor

    @parallel(workers=2)
    def times(self, n):
        return n * self.factor

    @staticmethod
    @parallel
    def negate(n):
        return -n

    @parallel
    @staticmethod
    def double(n):
        return 2 * n

    @async_parallel(concurrency=2)
    async def plus(self, n):
        return n + self.factor


class StatusError(Exception):
    def __init__(self, message, *, status):
        super().__init__(message)
        self.status = status


def refuse(message):
    raise StatusError(message, status=503)


def misbehave(how):
    if how == "crash":
        os._exit(7)
    if how == "throttle" and current_task().attempt == 1:
        raise Throttled(0.01)
    if how == "raise":
        raise KeyError(current_task().attempt)
    if how == "refund":
        current_task().adjust("k", 5)
    if how == "nest":
        return parallel_map(abs, [-1], executor="process").values()
    return threading.Lock() if how == "lock" else how


def start_sleeping(seconds):
    return asyncio.sleep(seconds)


def test_a_decorated_function_is_as_it_was():
    assert add(1, b=2) == (3, os.getpid())
    assert (add.__name__, add.__doc__, add.__wrapped__(1)[0]) == ("add", "Adds.", 2)
    assert list(inspect.signature(add).parameters) == ["a", "b"]
    assert Scale(3).times(2) == Scale.times(Scale(3), 2) == 6 and Scale(3).times.__name__ == "times"


def test_a_calls_options_override_the_decorators():
    assert all(pid != os.getpid() for _, pid in add.map([1, 2]))
    assert add.starmap([(1, 2)], executor="thread").values() == [(3, os.getpid())]
    slow = parallel(rate_limit="1/hour", batch_size=1)(str)
    assert [slow(1), slow(2)] == ["1", "2"]
    assert len(list(slow.stream(range(3), rate_limit=None, window_size=2))) == 3
    with pytest.raises(TypeError, match="worker"):
        parallel(worker=2)


@pytest.mark.parametrize("executor", ["thread", "process"])
def test_methods_have_maps(executor):
    assert Scale(3).times.map([1, 2], executor=executor).values() == [3, 6]
    for owner in (Scale, Scale(3)):
        assert owner.negate.map([1], executor=executor).values() == [-1]
        assert owner.double.map([1], executor=executor).values() == [2]


def test_other_decorators_see_that_a_decorated_function_is_async():
    assert inspect.iscoroutinefunction(Scale.plus) and inspect.iscoroutinefunction(Scale(3).plus)
    assert not inspect.iscoroutinefunction(add)


def test_async_methods_have_maps():
    async def main():
        plus = Scale(3).plus
        streamed = [result.value async for result in plus.stream([4])]
        return [await plus(1), *await plus.map([2]), *await plus.starmap([(3,)]), *streamed]

    assert asyncio.run(main()) == [4, 5, 6, 7]


def test_what_goes_wrong_in_a_process_fails_only_its_item():
    items = ["crash", "raise", "lock", threading.Lock(), "throttle", "nest"]
    results = parallel_map(misbehave, items, executor="process", workers=2, retry=Retry(2, 0))
    assert results.successes() == [(4, "throttle"), (5, [1])]
    errors = [error for _, error in results.failures()]
    assert [type(error) for error in errors] == [BrokenProcessPool, KeyError, TypeError, TypeError]
    assert errors[1].args == (2,) and "in misbehave" in str(errors[1].__cause__)
    assert not multiprocessing.active_children()


@pytest.mark.filterwarnings("error:.*never awaited")
@pytest.mark.parametrize("executor", ["thread", "process"])
def test_a_function_that_returns_a_coroutine_fails_its_item(executor):
    [(_, error)] = parallel_map(start_sleeping, [0], executor=executor).failures()
    assert isinstance(error, TypeError) and "use async_parallel_map" in str(error)
    del error
    gc.collect()


def test_a_function_that_cannot_be_pickled_fails_each_item_with_the_fix():
    results = parallel_map(lambda n: n, [1, 2], executor="process")
    assert len(results.failures()) == 2
    for _, error in results.failures():
        assert "module-level function" in str(error) and 'executor="thread"' in str(error)


def test_an_exception_that_cannot_be_unpickled_keeps_its_message_and_traceback():
    [(_, error)] = parallel_map(refuse, ["overloaded"], executor="process").failures()
    assert "StatusError('overloaded')" in str(error) and "in refuse" in str(error.__cause__)


def test_a_process_can_adjust_its_claims(client):
    claim = Claim("k", "1/day burst 10", tokens=7)
    assert parallel_map(misbehave, ["refund"], executor="process", claims=claim, client=client).ok
    assert client.acquire(claim, max_wait=TIMEOUT)


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_other_start_methods_find_a_decorated_function(spawn, tmp_path, method):
    script = tmp_path / "script.py"
    script.write_text(f"""
import multiprocessing, paceline
@paceline.parallel(executor="process", workers=2, rate_limit=1000)
def square(n): return n * n
if __name__ == "__main__":
    multiprocessing.set_start_method("{method}")
    print(square.map([2, 3]).values())
""")
    assert output_of(spawn(sys.executable, script)) == "[4, 9]\n"


def test_a_forked_child_starts_its_own_server_and_leaves_its_parents_map_alone(python):
    code = """
        import os, sys, warnings, paceline
        warnings.simplefilter("ignore", DeprecationWarning)
        results = paceline.parallel_iter(str, range(50), batch_size=2)
        next(results)
        if (child := os.fork()) == 0:
            try:
                list(results)
            except paceline.Error as error:
                print("fork" in str(error), paceline.parallel_map(abs, [-1]).values())
            sys.exit()
        print(os.waitpid(child, 0)[1], len(list(results)))
    """
    assert output_of(python(code)) == "True [1]\n0 49\n"


@pytest.mark.parametrize("executor", ["thread", "process"])
def test_the_process_exits_while_calls_are_running(python, executor):
    code = f"""
        import asyncio, time, paceline
        options = {{"executor": "{executor}", "workers": 3}}
        half_read = paceline.parallel_iter(time.sleep, [3600, 3600, 0], **options)
        next(half_read)
        print(len(paceline.parallel_map(time.sleep, [3600], timeout=0.1, **options).failures()))

        async def main():
            global also_half_read
            also_half_read = paceline.async_parallel_iter(asyncio.sleep, [3600, 0])
            await anext(also_half_read)
        asyncio.run(main())
    """
    assert output_of(python(code)) == "1\n"


@pytest.mark.parametrize(
    "call",
    [
        "paceline.parallel_map(hang, [0])",
        "paceline.parallel_map(hang, [0], executor='process')",
        "paceline.parallel_map(print, [''] * 2, rate_limit='1/hour')",
        "asyncio.run(paceline.async_parallel_map(hang_async, [0]))",
    ],
)
def test_ctrl_c_ends_a_map(python, call):
    run = python(f"""
        import asyncio, time, paceline
        def hang(_): print(), time.sleep(3600)
        async def hang_async(_): print(), await asyncio.sleep(3600)
        {call}
    """)
    assert run.stdout.readline() == "\n"
    os.killpg(run.pid, signal.SIGINT)
    errors = run.communicate(timeout=TIMEOUT)[1]
    assert run.returncode == -signal.SIGINT and errors.endswith("KeyboardInterrupt\n")
