"""Stored jobs, through `Client` and `AsyncClient`."""

import asyncio
import itertools
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from map_support import counting
from paceline import (
    AsyncClient,
    Claim,
    Client,
    ItemResult,
    Rejected,
    Retry,
    Unavailable,
    Worker,
    current_task,
)
from support import TIMEOUT, eventually, output_of


@pytest.fixture
def store_flags(tmp_path):
    return "--demo", "--job-store", tmp_path / "jobs.db"


@pytest.fixture
def server(start_server, store_flags):
    return start_server(*store_flags)


def values(job):
    return [result.value for result in job.results(follow=True, ordered=True)]


def counts(job):
    status = job.status()
    return status.received, status.total


def test_a_job_outlives_its_process_and_is_found_by_its_id(python, client):
    program = "import paceline; print(paceline.Client().submit('echo', [1, {'a': None}]).id)"
    job = client.job(output_of(python(program)).strip())
    status = job.wait()
    assert (status.id, status.handler, status.state) == (job.id, "echo", "done")
    assert (status.total, status.succeeded, status.failed, status.stop_reason) == (2, 2, 0, None)
    assert timedelta(days=7) <= status.expires_at - status.created_at < timedelta(days=8)
    assert values(job) == [1, {"a": None}]
    assert values(client.job(job.id, format="text")) == ["1", '{"a":null}']

    raw = client.submit("echo", [b"\xff"], id="a/b é", format="bytes", name="raw")
    assert values(raw) == [b"\xff"]
    assert [(one.id, one.name) for one in client.jobs()] == [("a/b é", "raw"), (job.id, "")]
    job.delete()
    for call in (job.status, job.wait, job.stop, job.resume, job.delete, job.results().__next__):
        with pytest.raises(Rejected) as raised:
            call()
        assert raised.value.reason == "NO_SUCH_JOB"


def test_the_options_apply_and_a_stopped_job_resumes(server, client):
    job = client.submit(
        "check",
        list("abc"),
        item_id=str.upper,
        claims=lambda _: [Claim("k", "1/day burst 10")],
        retry=Retry(2, backoff=0),
    )
    eventually(lambda: job.status().waiting_for == "worker")
    assert "echo" in job.status().other_handlers
    assert job.stop().stop_reason == "JOB_CANCELLED"
    assert (job.wait().state, values(job)) == ("stopped", [])
    # Attempts can start for a moment after a stop, and would take tokens.
    eventually(lambda: server.metric('stored_jobs{state="running"}') == 0)

    broken, worker = {"b"}, Worker(client)

    @worker.handler
    def check(letter):
        if letter in broken:
            raise KeyError(letter)
        return current_task().item_id

    (thread := threading.Thread(target=worker.run, daemon=True)).start()
    job.resume()
    first, failed, _ = job.results(follow=True, ordered=True)
    assert (first.value, failed.index, failed.attempts) == ("A", 1, 2)
    assert (failed.error.kind, failed.error.type) == ("failed", "KeyError")
    broken.clear()
    assert job.resume().failed == 1
    job.resume(retry_failed=True)
    assert values(job) == ["A", "B", "C"]
    assert int(client.try_consume(Claim("k", "1/day burst 10")).buckets[0].remaining) == 4
    worker.stop()
    thread.join(TIMEOUT)


def test_results_have_the_ids_of_their_items(client):
    rows = [{"sku": "é"}, {"sku": 7}]
    client.submit("echo", rows, id="j", item_id=lambda row: row["sku"])
    results = list(client.job("j").results(follow=True, ordered=True))
    assert [(result.id, result.value) for result in results] == [("é", rows[0]), ("7", rows[1])]
    assert all(isinstance(result, ItemResult) and result.ok for result in results)


def test_submit_and_wait_warn_of_a_missing_worker_once_for_each_handle(server, client, caplog):
    async def wait_async():
        return await AsyncClient(server.address).job("j").wait()

    client.submit("ecoh", [1], id="j")
    eventually(lambda: client.job("j").status().waiting_for == "worker")
    caplog.clear()

    job = client.submit("ecoh", [1], id="j")
    assert len(caplog.messages) == 1
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(job.wait), pool.submit(client.job("j").wait)]
        waits.append(pool.submit(asyncio.run, wait_async()))
        try:
            eventually(lambda: len(caplog.messages) >= 3)
        finally:
            job.stop()
    assert [wait.result().state for wait in waits] == ["stopped"] * 3
    assert len(caplog.messages) == 3
    assert all("the handler 'ecoh'" in text and "'echo'" in text for text in caplog.messages)


def test_a_slow_input_runs_as_it_arrives_and_a_cursor_continues_a_read(client):
    job = client.job("j")

    def items():
        cursor = None
        for number in range(3):
            yield number
            eventually(lambda: job.status().succeeded > number)  # noqa: B023
            results = job.results(cursor=cursor)
            assert [result.value for result in results] == [number]
            cursor = results.cursor

    client.submit("echo", items(), id="j")
    results = job.results(ordered=True)
    next(results)
    results.close()
    assert list(results) == []
    rest = job.results(ordered=True, cursor=results.cursor)
    assert [result.value for result in rest] == [1, 2]


def test_only_the_whole_input_completes_a_job_whose_input_failed(client):
    with pytest.raises(ZeroDivisionError) as raised:
        client.submit("echo", (6 // n for n in [1, 2, 3, 0, 6]))
    [status] = client.jobs()
    assert f"id={status.id!r}" in raised.value.__notes__[0]

    # A clash is raised even though the input never ends.
    for other_items in ([6, 3], itertools.count()):
        with pytest.raises(Rejected) as raised:
            client.submit("echo", other_items, id=status.id)
        assert raised.value.reason == "JOB_EXISTS" and not hasattr(raised.value, "__notes__")
    assert counts(client.job(status.id)) == (3, None)
    assert values(client.submit("echo", [6, 3, 2, 1], id=status.id)) == [6, 3, 2, 1]


def test_a_huge_input_is_read_only_a_little_ahead_of_what_is_stored(server, client):
    read = []
    with ThreadPoolExecutor() as pool:

        def items():
            server.freeze()
            yield from counting(["x" * 65536] * 100, read)

        submit = pool.submit(client.submit, "nobody", items(), format="text")
        eventually(lambda: len(read) >= 8)
        with pytest.raises(TimeoutError):
            submit.result(0.3)
        ahead = len(read)
        server.process.send_signal(signal.SIGCONT)
        assert ahead <= 20
        assert counts(submit.result(TIMEOUT)) == (100, 100)


def test_a_bad_item_fails_alone_and_bad_arguments_create_no_job(client):
    for error, items, options in [
        (TypeError, 7, {}),
        (TypeError, "abc", {}),
        (TypeError, b"abc", {}),
        (TypeError, [1], {"id": 7}),
        (TypeError, [1], {"ordered": True}),
        (ValueError, [1], {"id": ""}),
        (ValueError, [1], {"id": "x" * 129}),
        (ValueError, [1], {"rate_limit": "often"}),
    ]:
        with pytest.raises(error):
            client.submit("echo", items, **options)
    assert client.jobs() == []

    with pytest.warns(RuntimeWarning, match="item 1 .* set is not JSON") as caught:
        job = client.submit("echo", [0, {1}, {2}, 3])
    assert [warning.filename for warning in caught] == [__file__]
    results = list(job.results(follow=True, ordered=True))
    assert [result.value for result in results] == [0, None, None, 3]
    assert [result.id for result in results] == ["0", "1", "2", "3"]
    assert results[1].error.kind == "invalid" and "could not send" in str(results[1].error)


def test_a_wrong_address_or_a_missing_store_fails_before_an_item_is_read():
    read = []
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        client = Client(f"127.0.0.1:{closed.getsockname()[1]}")
        job = client.job("j")
        for call in (client.jobs, job.wait, job.results().__next__):
            with pytest.raises(Unavailable):
                call()
        with pytest.raises(Unavailable):
            client.submit("echo", counting([1], read))
    with Client.embedded() as client, pytest.raises(Rejected, match="--job-store"):
        client.submit("echo", counting([1], read))
    assert read == []


def test_a_submit_and_a_follower_survive_a_killed_server(server, start_server, store_flags, client):
    results, read = client.job("j").results(follow=True), []

    def items():
        yield from range(50)
        read.append(next(results).value)
        server.kill()
        yield from range(50, 100)
        start_server(*store_flags, listen=server.address)

    client.submit("echo", items(), id="j")
    assert sorted(read + [result.value for result in results]) == list(range(100))


def test_ctrl_c_interrupts_each_wait_and_leaves_the_input_incomplete(python, client):
    program = """
        import contextlib, os, signal, threading, paceline
        client = paceline.Client()
        job = client.job("j")

        def interrupt(call):
            try:
                threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
                call()
            except KeyboardInterrupt:
                print("interrupted")

        def items():
            yield 1
            next(job.results(follow=True))
            signal.raise_signal(signal.SIGINT)

        with contextlib.suppress(KeyboardInterrupt):
            client.submit("echo", items(), id="j")
        results = job.results(follow=True)
        print(next(results).value, job.status().total)
        interrupt(results.__next__)
        interrupt(job.wait)
        client.submit("echo", [1, 2], id="j")
        print(*(result.value for result in results))
    """
    assert output_of(python(program)) == "1 None\ninterrupted\ninterrupted\n2\n"


def test_a_handle_works_after_a_fork(python):
    program = """
        import os, paceline
        job = paceline.Client().submit("echo", [1, 2])
        results = job.results(follow=True, ordered=True)
        next(results)
        if os.fork() == 0:
            del results
            print(job.wait().state, [result.value for result in job.results(ordered=True)])
        else:
            os.wait()
            print([result.value for result in results])
    """
    # Python 3.12 warns about any fork of a process that has threads.
    process = python(program, env={"PYTHONWARNINGS": "ignore::DeprecationWarning"})
    assert output_of(process) == "done [1, 2]\n[2]\n"


def test_the_async_client_has_the_same_calls(server):
    async def letters():
        for letter in "ab":
            yield letter
        raise OSError("unreadable")

    async def main():
        async with AsyncClient(server.address) as client:
            with pytest.raises(OSError, match="unreadable"):
                await client.submit("echo", letters(), id="j", format="text")
            job = client.job("j", format="text")
            stopped = await job.stop()
            assert (stopped.state, stopped.received, stopped.total) == ("stopped", 2, None)
            await client.submit("echo", list("abc"), id="j", format="text")
            await job.resume()
            assert (await job.wait()).state == "done"
            assert [result.value async for result in job.results(ordered=True)] == list("abc")
            assert await client.jobs() == [await job.status()]
            await job.delete()
            assert await client.jobs() == []

    asyncio.run(main())


def test_cancellation_completes_no_input_and_loses_no_result(async_client, client):
    async def main():
        job, was_read = async_client.job("j"), asyncio.Event()

        async def items():
            yield 0
            was_read.set()
            await asyncio.Event().wait()

        submit = asyncio.create_task(async_client.submit("echo", items(), id="j"))
        await was_read.wait()
        results = job.results(follow=True, ordered=True)
        assert (await anext(results)).value == 0
        submit.cancel()
        await asyncio.wait([submit])
        assert submit.cancelled() and (await job.status()).total is None

        reading = asyncio.ensure_future(anext(results))
        await asyncio.sleep(0)
        with pytest.raises(RuntimeError, match="being read already"):
            await anext(results)
        # The loop is blocked, so the results arrive, but the read is cancelled before it has them.
        client.submit("echo", range(3), id="j").wait()
        assert values(client.job("j")) == [0, 1, 2]
        reading.cancel()
        await asyncio.wait([reading])
        assert [result.value async for result in results] == [1, 2]

    asyncio.run(main())
