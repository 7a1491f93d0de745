"""The package never blocks, delays or crashes the process that it runs in."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from jupyter_client.manager import start_new_kernel
from paceline import Claim
from support import TIMEOUT, eventually, is_free, output_of

SLOT = Claim("slot", "1 concurrent")


@pytest.mark.parametrize(
    "wait", ["Client().acquire(slot)", "asyncio.run(AsyncClient().acquire(slot))"]
)
def test_ctrl_c_ends_a_wait_which_leaves_the_queue(server, client, python, wait):
    with client.acquire(SLOT):
        waiter = python(f"""
            import asyncio, sys
            from paceline import AsyncClient, Claim, Client
            slot = Claim("slot", "1 concurrent")
            try:
                {wait}
            except KeyboardInterrupt:
                print("interrupted")
                sys.stdin.read()
        """)
        eventually(lambda: server.metric("waiters") == 1)
        waiter.send_signal(signal.SIGINT)
        assert waiter.stdout.readline() == "interrupted\n"
        eventually(lambda: server.metric("waiters") == 0)
    assert is_free(client, SLOT) and output_of(waiter) == ""


def test_ctrl_c_ends_a_call_to_a_frozen_server(server, python):
    caller = python("""
        import sys, paceline
        client, claim = paceline.Client(), paceline.Claim("k", 1)
        print(client.try_consume(claim).allowed)
        input()
        print("calling")
        client.try_consume(claim)
    """)
    assert caller.stdout.readline() == "True\n"
    server.freeze()
    print(file=caller.stdin, flush=True)
    assert caller.stdout.readline() == "calling\n"
    time.sleep(0.2)
    caller.send_signal(signal.SIGINT)
    errors = caller.communicate(timeout=TIMEOUT)[1]
    assert caller.returncode == -signal.SIGINT and "Unavailable" not in errors


def test_a_signal_handler_can_use_the_client_that_is_waiting(server, python):
    waiter = python("""
        import signal, paceline
        client, claim = paceline.Client(), paceline.Claim("k", "1/day")
        signal.signal(signal.SIGUSR1, lambda *_: client.adjust("k", 1, limit="1/day"))
        client.acquire(claim)
        print(client.acquire(claim).waited > 0)
    """)
    eventually(lambda: server.metric("waiters") == 1)
    waiter.send_signal(signal.SIGUSR1)
    assert output_of(waiter) == "True\n"


START = """
import asyncio, atexit, threading, time
from paceline import AsyncClient, Claim, Client
fast, daily = Claim("fast", "1000000/second burst 1000"), Claim("daily", "1/day")

def in_daemon(function):
    threading.Thread(target=function, daemon=True).start()
    time.sleep(0.01)

def keep_calling(client):
    while True:
        client.try_consume(fast)

async def keep_gathering(client):
    while True:
        await asyncio.gather(*(client.try_consume(fast) for _ in range(20)))
"""
ENDINGS = [
    "client = Client(); client.try_consume(fast)",
    "client = Client.embedded(); permit = client.acquire(Claim('k', '1 concurrent'))",
    "client = Client(); client.try_consume(daily); in_daemon(lambda: client.acquire(daily))",
    "client = Client(); [in_daemon(lambda: keep_calling(client)) for _ in range(3)]",
    "client = Client.embedded(); in_daemon(lambda: keep_calling(client))",
    "in_daemon(lambda: asyncio.run(keep_gathering(AsyncClient())))",
    "client = AsyncClient(); asyncio.run(client.try_consume(fast))",
    "client = Client(); atexit.register(client.try_consume, fast)",
]


def test_two_hundred_short_programs_exit_cleanly(python):
    programs = [START + ending + "\nprint('done')" for ending in ENDINGS] * 25
    with ThreadPoolExecutor(4) as threads:
        outputs = list(threads.map(lambda program: output_of(python(program)), programs))
    assert outputs == ["done\n"] * 200


def test_slots_are_released_at_exit(client, python):
    # No finalizer runs for what a daemon thread holds.
    program = """
        import threading, paceline
        held = threading.Event()

        def hold():
            with paceline.Client().acquire(paceline.Claim("slot", "1 concurrent")):
                held.set()
                threading.Event().wait()

        threading.Thread(target=hold, daemon=True).start()
        held.wait()
    """
    assert output_of(python(program)) == ""
    client.acquire(SLOT, max_wait=10).release()


def test_a_frozen_server_does_not_stop_the_exit(server, python):
    program = f"""
        import os, signal, paceline
        permit = paceline.Client().acquire(paceline.Claim("slot", "1 concurrent"))
        os.kill({server.process.pid}, signal.SIGSTOP)
    """
    # The connection's pings would take 15 s to notice.
    assert python(program).wait(12) == 0


def test_a_panic_is_an_exception(python):
    program = """
        import asyncio, paceline
        from paceline import _bridge, _native
        for run in (_native.Operation.wait, lambda operation: asyncio.run(_bridge.run(operation))):
            try:
                run(_native._panic())
            except paceline.Error as error:
                print("panicked" in str(error))
            print(paceline.Client().try_consume(paceline.Claim("k", "1/day burst 2")).allowed)
    """
    process = python(program)
    assert (process.communicate(timeout=TIMEOUT)[0], process.returncode) == ("True\n" * 4, 0)


def test_a_notebook_can_block_await_and_interrupt(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PACELINE_SERVER", server.address)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    manager, kernel = start_new_kernel(startup_timeout=TIMEOUT)

    def run(cell):
        reply = kernel.execute(cell, reply=True, timeout=TIMEOUT)["content"]
        assert reply["status"] == "ok", reply

    try:
        run(f"import sys; assert sys.prefix == {sys.prefix!r}")
        run("from paceline import *; client, claim = Client(), Claim('k', '1/day burst 2')")
        run("assert client.try_consume(claim)")
        run("assert await AsyncClient().try_consume(claim)")
        run("assert parallel_map(abs, [-1], progress=True).values() == [1]")
        run("worker = Worker(client); worker.handler(abs); worker.stop(); worker.run()")
        kernel.execute("client.acquire(claim)", stop_on_error=False)
        eventually(lambda: server.metric("waiters") == 1)
        manager.interrupt_kernel()
        assert kernel.get_shell_msg(timeout=TIMEOUT)["content"]["ename"] == "KeyboardInterrupt"
        eventually(lambda: server.metric("waiters") == 0)
        run("assert not client.try_consume(claim)")
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
