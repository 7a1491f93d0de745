"""Local maps. Most tests run on both the sync and the async functions."""

import asyncio
import contextvars
import dataclasses
import inspect
import itertools
import pickle
import sys
import threading
import time
import weakref
from datetime import timedelta

import pytest
from map_support import Gauge, assert_paced, counting
from paceline import (
    ItemResult,
    ParallelResult,
    Permanent,
    RateLimit,
    Retry,
    Throttled,
    async_parallel_iter,
    async_parallel_map,
    async_parallel_starmap,
    current_task,
    parallel_iter,
    parallel_map,
    parallel_starmap,
)
from paceline._maps.local_job import LocalItem
from support import TIMEOUT, eventually, output_of

NOW = Retry(backoff=0)


def as_coroutine(function):
    async def call(item):
        await asyncio.sleep(0)
        return function(item)

    return call


def async_options(options):
    return {"concurrency" if name == "workers" else name: it for name, it in options.items()}


@pytest.fixture(params=["sync", "async"])
def kind(request):
    return request.param


@pytest.fixture
def run_map(kind):
    def run_async(function, items, **options):
        return asyncio.run(
            async_parallel_map(as_coroutine(function), items, **async_options(options))
        )

    return parallel_map if kind == "sync" else run_async


@pytest.fixture
def run_iter(kind):
    def run_async(function, items, **options):
        results = async_parallel_iter(as_coroutine(function), items, **async_options(options))
        with asyncio.Runner() as runner:

            async def step():
                return await anext(results, None)

            yield from iter(lambda: runner.run(step()), None)

    return parallel_iter if kind == "sync" else run_async


def fail_with(error):
    def fail(_):
        raise error

    return fail


@pytest.mark.parametrize("count", [0, 1, 5000])
@pytest.mark.parametrize("source", [list, iter])
def test_values_come_in_input_order(run_map, source, count):
    results = run_map(lambda n: n * 2, source(range(count)))
    assert results.ok and bool(results) == (count > 0) and len(results) == count
    assert results.values() == list(results) == results[:] == list(range(0, 2 * count, 2))


def test_items_values_and_exceptions_are_the_same_objects(run_map):
    locks, problem = [threading.Lock() for _ in range(3)], KeyError("one")
    results = run_map(lambda lock: fail_with(problem)(0) if lock is locks[1] else lock, locks)
    assert results.successes() == [(0, locks[0]), (2, locks[2])]
    assert results.failures() == [(1, problem)]
    assert results and not results.ok and repr(results) == "ParallelResult(2 ok, 1 failed)"
    for read in (ParallelResult.values, ParallelResult.raise_on_failure, list, lambda it: it[0]):
        with pytest.raises(ExceptionGroup) as group:
            read(results)
        assert group.value.exceptions == (problem,)


def test_none_and_exceptions_can_be_values(run_iter):
    values = [None, ValueError()]
    results = sorted(run_iter(lambda value: value, values), key=lambda it: it.index)
    assert [(it.ok, it.value, it.error, it.attempts) for it in results] == [
        (True, value, None, 1) for value in values
    ]


def test_a_map_waits_for_a_thread_that_is_suspended_before_it_delivers(monkeypatch):
    outcome, is_suspended = LocalItem.outcome, threading.Event()

    def late_outcome(item, *arguments):
        if item.index == 0:
            is_suspended.set()
            time.sleep(0.5)
        return outcome(item, *arguments)

    def finish_in_order(item):
        assert item == "first" or is_suspended.wait(TIMEOUT)
        return item

    monkeypatch.setattr(LocalItem, "outcome", late_outcome)
    assert parallel_map(finish_in_order, ["first", "last"]).values() == ["first", "last"]


def test_starmap_spreads_each_item():
    async def power(a, b):
        return a**b

    assert parallel_starmap(pow, iter([(2, 3), [3, 2]])).values() == [8, 9]
    assert asyncio.run(async_parallel_starmap(power, [(2, 3)])).values() == [8]


@pytest.mark.parametrize("options", [{}, {"rate_limit": 10**6}])
def test_exactly_workers_calls_run_at_once(options):
    gauge, barrier = Gauge(), threading.Barrier(3)

    def meet(_):
        with gauge:
            barrier.wait(TIMEOUT)

    assert parallel_map(meet, range(30), workers=3, **options).ok and gauge.peak == 3


@pytest.mark.parametrize("options", [{}, {"rate_limit": 10**6}])
def test_four_coroutines_run_at_once_by_default(options):
    gauge, barrier = Gauge(), asyncio.Barrier(4)

    async def meet(_):
        with gauge:
            await barrier.wait()

    assert asyncio.run(async_parallel_map(meet, range(40), **options)).ok and gauge.peak == 4


@pytest.mark.parametrize("limit", [50, RateLimit(3000, "minute"), "50/second"])
def test_rate_limit_paces_every_attempt(run_map, limit):
    times, started = [], time.monotonic()
    results = run_map(
        lambda _: times.append(time.monotonic()) or 1 / 0, range(3), rate_limit=limit, retry=NOW
    )
    assert len(results.failures()) == 3 and len(times) == 9
    assert_paced(started, times, 50)


def test_a_paced_iterator_keeps_working_while_it_is_not_read():
    ran = []
    results = parallel_iter(ran.append, range(6), rate_limit=1000, workers=1, batch_size=6)
    next(results)
    eventually(lambda: len(ran) == 6)


@pytest.mark.parametrize(
    ("error", "retry", "attempts"),
    [
        (OSError(), None, 1),
        (OSError(), Retry(4, backoff=0), 4),
        (ConnectionResetError(), Retry(backoff=0, on=(KeyError, OSError)), 3),
        (ValueError(), Retry(backoff=0, on=(OSError,)), 1),
        (OSError(), Retry(backoff=0, on=()), 1),
        (OSError(), Retry(2, backoff=3600, max_delay=timedelta(milliseconds=1)), 2),
        (Permanent("no"), NOW, 1),
        (Throttled(0), None, 11),
    ],
)
def test_what_is_retried(run_iter, error, retry, attempts):
    [result] = run_iter(fail_with(error), [0], retry=retry)
    assert (result.ok, result.error, result.attempts) == (False, error, attempts)


def test_an_item_in_backoff_holds_no_worker(run_iter):
    results = run_iter(
        lambda n: 1 / n, [0, 1], workers=1, retry=Retry(backoff=3600, max_delay=3600)
    )
    assert next(results).index == 1


@pytest.mark.parametrize(
    ("header", "pause"),
    [
        ("2.5", 2.5),
        ("0", 0),
        ("1m30s", 90),
        ("Wed, 21 Oct 2015 07:28:00 GMT", 0),
        ("soon", 1),
        ("\udcff", 1),
        ("", 1),
        (None, 1),
    ],
)
def test_a_throttle_takes_the_text_of_a_retry_after_header(header, pause):
    assert Throttled(header).retry_after == pause


def test_items_that_are_throttled_together_each_run_once_more():
    barrier, attempts = threading.Barrier(8), []

    def call(_):
        if current_task().attempt == 1:
            barrier.wait(TIMEOUT)
            raise Throttled(0.1)
        attempts.append(current_task().attempt)

    assert parallel_map(call, range(8), workers=8).ok and attempts == [2] * 8


def test_duration_includes_the_backoff(run_iter):
    retry = Retry(backoff=0.05, jitter=False)
    [result] = run_iter(lambda _: 1 / (current_task().attempt // 3), [0], retry=retry)
    assert result.attempts == 3 and result.ok and result.duration >= 0.145


@pytest.mark.parametrize("options", [{}, {"rate_limit": 10**6}])
def test_a_throttle_pauses_every_item_and_runs_its_own_again(run_map, options):
    times = []

    def call(n):
        times.append(time.monotonic())
        if len(times) == 1:
            raise Throttled(0.2)
        return n

    assert run_map(call, range(3), workers=1, **options).values() == [0, 1, 2]
    assert len(times) == 4 and times[1] - times[0] >= 0.195


@pytest.mark.parametrize("name", ["batch_size", "window_size"])
def test_a_generator_is_read_no_further_ahead_than_the_window(run_iter, name):
    read = []
    results = run_iter(str, counting(itertools.count(), read), **{name: 5})
    assert max(len(read) - taken for taken, _ in zip(range(300), results, strict=False)) == 5


def test_a_slow_item_holds_up_no_other():
    release = threading.Event()
    results = parallel_iter(lambda n: n or release.wait(TIMEOUT), range(50), batch_size=2)
    assert [next(results).index for _ in range(49)] == list(range(1, 50))
    release.set()
    assert [it.index for it in results] == [0]


def test_an_item_runs_while_the_generator_blocks():
    ran = threading.Event()

    def items():
        yield 0
        yield ran.wait(TIMEOUT)

    assert parallel_map(lambda it: ran.set() or it, items()).values() == [0, True]


def test_a_stream_keeps_no_items_or_values(run_iter):
    class Item:
        pass

    alive = weakref.WeakSet()
    items = (alive.add(item := Item()) or item for _ in range(300))
    assert max(len(alive) for _ in run_iter(lambda item: item, items, batch_size=10)) <= 20


def test_async_iterables_are_read_as_the_window_allows():
    read = []

    async def main():
        first_done = asyncio.Event()

        async def items():
            for n in counting(range(100), read):
                yield n
                await first_done.wait()

        taken = 0
        async for _ in async_parallel_iter(as_coroutine(str), items(), batch_size=3):
            assert len(read) - taken <= 3
            taken += 1
            first_done.set()
        assert (await async_parallel_map(as_coroutine(str), items()))[99] == "99"
        return taken

    assert asyncio.run(main()) == 100


def test_progress_is_reported_once_for_each_item(run_map):
    calls = []
    options = {"retry": NOW, "on_progress": lambda *counts: calls.append(counts)}
    run_map(lambda n: 1 / n, range(4), **options)
    assert calls == [(1, 4), (2, 4), (3, 4), (4, 4)]
    calls.clear()
    run_map(str, iter(range(3)), batch_size=1, **options)
    assert calls == [(1, 1), (2, 2), (3, 3)]


@pytest.mark.parametrize(("has_tqdm", "text"), [(True, "100%"), (False, "#] 3/3 items")])
def test_a_bar_is_drawn_on_stderr(run_map, capsys, monkeypatch, has_tqdm, text):
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    run_map(str, range(3), progress=True)
    printed = capsys.readouterr()
    assert text in printed.err and not printed.out


def test_at_the_timeout_each_item_of_a_sized_input_has_an_entry():
    release, calls = threading.Event(), []
    results = parallel_map(
        lambda n: n and release.wait(TIMEOUT),
        range(9),
        timeout=3,
        batch_size=2,
        on_progress=lambda *counts: calls.append(counts),
    )
    release.set()
    assert results.successes() == [(0, 0)] and calls == [(n + 1, 9) for n in range(9)]
    assert [(n, type(it)) for n, it in results.failures()] == [
        (n, TimeoutError) for n in range(1, 9)
    ]


def test_the_timeout_covers_the_wait_for_tokens(run_map):
    results = run_map(str, range(3), rate_limit="1/hour", timeout=timedelta(seconds=3))
    assert len(results.successes()) == 1 and len(results.failures()) == 2


def test_a_timeout_never_passes_for_the_end_of_an_input(run_map, run_iter):
    results = run_map(str, itertools.count(), timeout=0)
    assert len(results) == 0 and not results.ok
    with pytest.raises(ExceptionGroup):
        results.values()
    with pytest.raises(TimeoutError):
        list(run_iter(str, itertools.count(), timeout=0.1))


def test_task_timeout_cancels_each_attempt():
    cancelled = []

    async def hang(n):
        try:
            await asyncio.sleep(n)
        except asyncio.CancelledError:
            cancelled.append(n)
            raise

    results = asyncio.run(async_parallel_map(hang, [0, 3600], task_timeout=0.2, retry=NOW))
    [(index, error)] = results.failures()
    assert index == 1 and isinstance(error, TimeoutError) and "task_timeout" in str(error)
    assert cancelled.count(3600) == 3


@pytest.mark.parametrize("ending", ["cancel", "timeout", "close"])
def test_an_async_map_leaves_no_task_behind(ending):
    gauge = Gauge()

    async def hang(n):
        with gauge:
            await asyncio.sleep(n)

    async def main():
        if ending == "close":
            results = async_parallel_iter(hang, [3600, 3600, 0])
            await anext(results)
            await results.aclose()
        elif ending == "timeout":
            await async_parallel_map(hang, [3600] * 9, timeout=1)
        else:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(async_parallel_map(hang, [3600] * 9), 1)
        assert gauge.peak > 1 and gauge.now == 0 and len(asyncio.all_tasks()) == 1

    asyncio.run(main())


def test_dropping_an_iterator_stops_its_map_and_its_threads():
    before, ran = set(threading.enumerate()), []
    for _ in parallel_iter(ran.append, itertools.count(), workers=2, batch_size=4):
        break
    eventually(lambda: set(threading.enumerate()) <= before)
    assert len(ran) <= 4


def test_errors_outside_the_function_reach_the_caller(run_map):
    with pytest.raises(ZeroDivisionError):
        run_map(str, (1 / n for n in [1, 0]))
    with pytest.raises(ZeroDivisionError):
        run_map(str, [1], on_progress=lambda done, total: 1 / 0)
    with pytest.raises(SystemExit):
        run_map(sys.exit, [1])


def test_each_call_has_a_copy_of_the_callers_context(run_map):
    variable = contextvars.ContextVar("variable")
    variable.set("caller")
    results = run_map(lambda n: (variable.get(), variable.set(n))[0], range(5), workers=1)
    assert results.values() == ["caller"] * 5


def test_calls_that_never_suspend_let_other_tasks_run():
    async def main():
        other_ran = asyncio.Event()

        async def check(_):
            asyncio.get_running_loop().call_soon(other_ran.set)
            time.sleep(0.002)  # noqa: ASYNC251
            return other_ran.is_set()

        return await async_parallel_map(check, range(5), concurrency=1)

    assert asyncio.run(main()).values() == [False, True, True, True, True]


def test_calls_that_never_suspend_finish_on_a_loop_with_eager_tasks(
    python, python_with_eager_tasks
):
    program = """
        import asyncio, paceline

        async def same(item):
            return item

        async def main():
            asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
            return await paceline.async_parallel_map(same, range(20))

        print(asyncio.run(main()).values())
    """
    assert output_of(python(program, python_with_eager_tasks)) == f"{list(range(20))}\n"


def test_maps_nest_and_work_inside_an_event_loop():
    async def main():
        return parallel_map(lambda n: sum(parallel_map(abs, range(n))), range(5)).values()

    assert asyncio.run(main()) == [0, 0, 1, 3, 6]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"workers": 0}, ValueError),
        ({"workers": 1.5}, TypeError),
        ({"batch_size": 0}, ValueError),
        ({"window_size": -1}, ValueError),
        ({"batch_size": 1, "window_size": 1}, TypeError),
        ({"timeout": float("nan")}, ValueError),
        ({"rate_limit": 0}, ValueError),
        ({"rate_limit": "fast"}, ValueError),
        ({"retry": 3}, TypeError),
        ({"claims": [3]}, TypeError),
        ({"client": "localhost"}, TypeError),
        ({"worker": 1}, TypeError),
    ],
)
def test_a_bad_option_is_refused_before_anything_runs(run_iter, options, error):
    with pytest.raises(error):
        list(run_iter(pytest.fail, ["it ran"], **options))


def test_the_sync_functions_refuse_what_only_the_async_ones_can_do():
    with pytest.raises(TypeError, match="task_timeout"):
        parallel_map(str, [1], task_timeout=1)
    with pytest.raises(TypeError, match="async_parallel_map"):
        parallel_map(asyncio.sleep, [1])
    with pytest.raises(ValueError, match="executor"):
        parallel_map(str, [1], executor="fiber")
    assert inspect.iscoroutinefunction(async_parallel_map)


def test_policies_and_results_are_checked_and_frozen():
    for make in (lambda: Retry(0), lambda: Retry(backoff=-1), lambda: ItemResult(0)):
        with pytest.raises(ValueError):
            make()
    with pytest.raises(TypeError):
        Retry(on=("OSError",))
    for frozen in (Retry(on=(OSError,)), ItemResult(0, None)):
        assert pickle.loads(pickle.dumps(frozen)) == frozen
        with pytest.raises(dataclasses.FrozenInstanceError):
            frozen.attempts = 2
    with pytest.raises(RuntimeError, match="no current task"):
        current_task()
