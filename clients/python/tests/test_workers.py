"""Workers and remote maps, with each other and with the `paceline` command."""

import asyncio
import contextlib
import functools
import itertools
import json
import pickle
import signal
import threading
import time

import paceline
import pytest
from map_support import Gauge, assert_paced, counting
from paceline import Claim, Permanent, Retry, TaskFailed, Throttled, Worker, current_task
from support import COMMAND, TIMEOUT, eventually, output_of


@pytest.fixture
def serve(client):
    """Runs a worker on a thread, with each keyword as a handler."""
    with contextlib.ExitStack() as stack:

        def serve(slots=4, format="json", **handlers):
            worker = Worker(client, slots=slots)
            for name, function in handlers.items():
                worker.handler(name, format=format)(function)
            thread = threading.Thread(target=worker.run, daemon=True)
            thread.start()
            stack.callback(thread.join, TIMEOUT)
            stack.callback(worker.stop)

        yield serve


def same(item):
    return item


def kinds(results):
    return [(error.kind, error.type) for _, error in results.failures()]


def test_arrays_are_spread_only_over_several_required_parameters(client, serve):
    async def add(a, b, c=0):
        return a + b + c

    hidden = functools.wraps(add)(lambda *args: add(*args))
    serve(add=add, hidden=hidden, first=lambda items, default=None: items[0])
    assert client.starmap("add", [(1, 2), iter([3, 4, 5])]).values() == [3, 12]
    assert client.map("hidden", [[1, 2]]).values() == [3]
    assert client.map("first", [(1, 2)]).values() == [1]
    results = client.map("add", [1, [1]], retry=Retry(backoff=3600))
    assert kinds(results) == [("failed", "BadPayload")] * 2


def test_items_and_values_are_json(client, serve):
    serve(same=same, bad=lambda _: {1})
    values = [None, "é", {"a": [1.5, True]}, 2**70]
    assert client.map("same", values).values() == values
    results = client.map("same", [object(), float("nan"), "\ud800", "x" * (4 << 20), 1])
    assert kinds(results) == [("invalid", "")] * 4 and results.successes() == [(4, 1)]
    assert kinds(client.map("bad", [1])) == [("failed", "BadValue")]


def test_text_and_bytes_are_sent_as_they_are(client, serve):
    serve(format="bytes", reverse=lambda data: data[::-1])
    assert client.map("reverse", [b"\xff\0", b""], format="bytes").values() == [b"\0\xff", b""]
    assert client.map("reverse", ["ab"], format="text").values() == ["ba"]
    assert kinds(client.map("reverse", [[]])) == [("invalid", "")]


def test_a_failure_has_its_kind_type_and_message(client, serve):
    serve(divide=lambda n: 1 // n)
    [(_, error)] = client.map("divide", [0, 1]).failures()
    for one in (error, pickle.loads(pickle.dumps(error))):
        assert isinstance(one, TaskFailed) and (one.kind, one.type) == (
            "failed",
            "ZeroDivisionError",
        )
        assert "by zero" in one.message and str(one) == f"ZeroDivisionError: {one.message}"


def test_retries_match_exact_names_and_heed_permanent_and_throttled(client, serve):
    errors = [OSError(), ConnectionError(), Permanent("no"), Throttled(0)]

    def fail(n):
        raise errors[n]

    serve(fail=fail)
    retry = Retry(backoff=0, on=(OSError, Permanent))
    results = list(client.stream("fail", range(4), retry=retry, max_throttles=4, ordered=True))
    assert [(it.attempts, it.error.kind) for it in results] == [
        (3, "failed"),
        (1, "failed"),
        (1, "failed"),
        (5, "throttled"),
    ]


def test_a_handler_sees_its_task(client, serve):
    def describe(_):
        task = current_task()
        task.adjust("k", 4)
        return [task.item_id, 1 // (task.attempt - 1), task.cancelled]

    serve(describe=describe)
    options = {"retry": Retry(backoff=0), "claims": Claim("k", "1/day burst 9", tokens=5)}
    assert client.map("describe", ["a"], **options).values() == [["0", 1, False]]
    assert client.map("describe", ["a"], item_id=str.upper, **options)[0][0] == "A"
    assert (
        round(client.try_consume(Claim("k", "1/day burst 9", tokens=0)).buckets[0].remaining) == 5
    )


def test_slots_concurrency_and_rate_limit_apply(client, serve):
    gauge, times = Gauge(), []

    def work(_):
        with gauge:
            times.append(time.monotonic())
            time.sleep(0.01)

    serve(slots=3, work=work)
    started = time.monotonic()
    assert client.map("work", range(5), rate_limit=40, concurrency=1).ok and gauge.peak == 1
    assert_paced(started, times, 40)
    assert client.map("work", range(30)).ok and gauge.peak <= 3


@pytest.mark.parametrize("ending", ["task_timeout", "timeout", "close"])
@pytest.mark.parametrize("handler", ["blocking", "awaiting"])
def test_a_handler_is_cancelled_with_its_task(client, serve, handler, ending):
    started, cancelled = threading.Event(), threading.Event()

    def blocking(_):
        started.set()
        eventually(lambda: current_task().cancelled)
        cancelled.set()

    async def awaiting(_):
        started.set()
        try:
            await asyncio.sleep(3600)
        finally:
            cancelled.set()

    serve(blocking=blocking, awaiting=awaiting, same=same)
    assert client.map("same", [0]).ok
    if ending == "close":
        results = client.stream(handler, [0, object()])
        assert next(results).index == 1 and started.wait(TIMEOUT)
        results.close()
    else:
        [(_, error)] = client.map(handler, [0], **{ending: 0.5}).failures()
        assert isinstance(error, TaskFailed) and isinstance(error, TimeoutError)
    assert cancelled.wait(TIMEOUT)


def test_a_job_with_no_worker_raises(client):
    with pytest.raises(paceline.Rejected) as rejection:
        client.map("missing", [1], worker_wait=0)
    assert rejection.value.reason == "NO_WORKER"


def test_max_errors_ends_a_job_and_keeps_its_results(client, serve):
    serve(divide=lambda n: 1 // n)
    options = {"max_errors": 1, "window": 1}
    results = client.map("divide", [1, 0, 1, 1], **options)
    assert results.successes() == [(0, 1)]
    assert [kind for kind, _ in kinds(results)] == ["failed", "aborted", "aborted"]
    with pytest.raises(paceline.Rejected, match="max_errors"):
        list(client.stream("divide", [1, 0, 1, 1], **options))
    with pytest.raises(paceline.Rejected, match="max_errors"):
        list(client.stream("divide", [0, 1], max_errors=1, rate_limit="1/hour"))


def test_a_stream_reads_ahead_by_its_window_and_by_bytes(client, serve):
    serve(size=len)
    read = []
    next(client.stream("size", counting(itertools.repeat(""), read), batch_size=7))
    assert len(read) <= 7
    read.clear()
    large = counting(itertools.repeat("x" * (2 << 20)), read)
    assert len(client.map("missing", large, timeout=1)) == len(read) <= 24


def test_an_async_worker_and_client_share_a_loop(async_client):
    worker = Worker(async_client, slots=2)
    loops = set()

    @worker.handler
    async def add(a, b):
        loops.add(asyncio.get_running_loop())
        return a + b

    async def pairs():
        for n in range(100):
            yield n, n

    async def main():
        running = asyncio.create_task(worker.run_async())
        assert (await async_client.starmap("add", pairs())).values() == list(range(0, 200, 2))
        assert (await async_client.map("add", [(1, 2)])).values() == [3]
        assert [it.value async for it in async_client.stream("add", [(3, 4)])] == [7]
        worker.stop()
        await running
        assert loops == {asyncio.get_running_loop()}

    asyncio.run(main())


WORKER = """
    import asyncio, time, paceline
    worker = paceline.Worker(paceline.Client(), slots=2)

    @worker.handler
    def ask(seconds):
        print("started")
        time.sleep(seconds)
        return input()
"""
RUNS = ["worker.run()", "asyncio.run(worker.run_async())"]


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_drains_a_worker(python, client, server, spawn, run, number):
    worker = python(f"{WORKER}\n    {run}")
    results = client.stream("ask", [0, object()])
    next(results)
    assert worker.stdout.readline() == "started\n"
    worker.send_signal(number)
    status = [*COMMAND, "status", "--server", server.address]
    eventually(lambda: "draining" in output_of(spawn(*status)))
    print("answer", file=worker.stdin, flush=True)
    assert next(results).value == "answer" and output_of(worker) == ""


@pytest.mark.parametrize("run", RUNS)
def test_a_signal_that_does_not_wake_the_main_thread_stops_a_worker(python, run):
    program = f"""{WORKER}
    import signal, threading

    def signal_this_thread():
        while signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            time.sleep(0.01)
        time.sleep(0.5)
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

    threading.Thread(target=signal_this_thread).start()
    {run}
    """
    assert output_of(python(program)) == ""


@pytest.mark.parametrize("run", RUNS)
def test_a_second_signal_does_not_wait(python, client, run):
    worker = python(f"{WORKER}\n    {run}")
    results = client.stream("ask", [3600, object()], max_worker_losses=0)
    next(results)
    assert worker.stdout.readline() == "started\n"
    eventually(lambda: worker.terminate() or worker.poll() is not None)
    assert worker.returncode == -signal.SIGTERM and next(results).error.kind == "worker_lost"


def test_the_process_exits_with_a_worker_running_on_a_daemon_thread(python):
    code = f"""{WORKER}
    import threading
    threading.Thread(target=worker.run, daemon=True).start()
    results = paceline.Client().stream("ask", [3600, object()])
    next(results)
    """
    assert output_of(python(code)).strip() in ("", "started")


def test_a_worker_and_a_job_outlive_their_server(server, start_server, client, serve):
    serve(same=same)
    results = client.stream("same", range(50), batch_size=5, ordered=True)
    values = [next(results).value for _ in range(10)]
    server.kill()
    start_server(listen=server.address)
    assert values + [it.value for it in results] == list(range(50))


def test_paceline_map_uses_a_python_worker(server, serve, spawn):
    serve(format="text", upper=str.upper)
    run = spawn(*COMMAND, "map", "upper", "--ordered", "--server", server.address)
    lines = run.communicate("a b\né\n", timeout=TIMEOUT)[0].splitlines()
    assert [json.loads(line)["value"] for line in lines] == ["A B", "É"] and run.returncode == 0


def test_a_python_job_uses_paceline_worker(server, client, spawn):
    spawn(*COMMAND, "worker", "upper", "--server", server.address, "--", "tr", "a-z", "A-Z")
    assert client.map("upper", ["a b"], format="text").values() == ["A B"]
    assert client.map("upper", [{"a": 1}]).values() == [{"A": 1}]


def test_mistakes_are_refused_at_once(client):
    for mistake in (
        lambda: Worker(client).run(),
        lambda: Worker(client, slots=0),
        lambda: Worker(client).handler("pair", format="text")(lambda a, b: a),
        lambda: client.map("h", [], format="pickle"),
        lambda: client.starmap("h", [], format="text"),
    ):
        with pytest.raises(ValueError):
            mistake()
    for mistake in (lambda: client.map(same, []), lambda: client.map("h", [], executor="thread")):
        with pytest.raises(TypeError):
            mistake()


def test_a_worker_forgets_finished_tasks_on_a_loop_with_eager_tasks(
    python, python_with_eager_tasks
):
    program = """
        import asyncio, gc, paceline

        client = paceline.AsyncClient()
        worker = paceline.Worker(client)

        @worker.handler
        async def echo(item):
            return item

        async def main():
            asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
            running = asyncio.create_task(worker.run_async())
            results = await client.map("echo", [1, 2])
            worker.stop()
            await running
            return results.values()

        print(asyncio.run(main()))
        gc.collect()
    """
    # A task's exception that is never retrieved goes to stderr, which must be empty.
    assert output_of(python(program, python_with_eager_tasks)) == "[1, 2]\n"
