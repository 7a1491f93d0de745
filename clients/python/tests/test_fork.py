"""Clients that were made before a fork."""

import socket
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from paceline import Claim
from support import TIMEOUT, is_free, output_of

SLOT = Claim("slot", "1 concurrent")
# Python 3.12 warns about any fork of a process that has threads.
QUIET = {"PYTHONWARNINGS": "ignore::DeprecationWarning"}


def test_children_and_grandchildren_share_the_limit_while_the_parent_calls(python):
    program = """
        import asyncio, multiprocessing, os, threading, paceline
        client, async_client = paceline.Client(), paceline.AsyncClient()
        claim, done = paceline.Claim("k", "1/day burst 100"), threading.Event()

        def keep_calling():
            while not done.is_set():
                client.try_consume(paceline.Claim("other", 1000))

        def take(_):
            if (child := os.fork()) == 0:
                os._exit(client.try_consume(claim).allowed)
            taken = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            taken += client.try_consume(claim).allowed
            return taken + asyncio.run(async_client.try_consume(claim)).allowed

        taken = take(0)
        (thread := threading.Thread(target=keep_calling)).start()
        with multiprocessing.get_context("fork").Pool(3, maxtasksperchild=1) as pool:
            taken += sum(pool.map(take, range(40), chunksize=1))
        done.set()
        thread.join()
        print(taken, client.try_consume(claim).allowed)
    """
    assert output_of(python(program, env=QUIET)) == "100 False\n"


def test_creating_a_client_starts_no_thread(python):
    program = """
        import paceline, psutil
        client = paceline.Client()
        print(psutil.Process().num_threads())
    """
    assert output_of(python(program)) == "1\n"


@pytest.mark.parametrize("ending", ["permit.release()", "del permit", "client.close()", "pass"])
def test_a_child_does_not_release_its_parents_slot(python, ending):
    program = f"""
        import os, sys, warnings, paceline
        warnings.simplefilter("error", ResourceWarning)
        client, slot = paceline.Client(), paceline.Claim("slot", "1 concurrent")
        permit = client.acquire(slot)
        if (child := os.fork()) == 0:
            assert not client.try_consume(slot)
            {ending}
            sys.exit()
        print(os.waitpid(child, 0)[1], client.try_consume(slot).allowed, permit.lost)
        permit.release()
        client.acquire(slot, max_wait=0).release()
    """
    assert output_of(python(program, env=QUIET)) == "0 False False\n"


def test_a_child_does_not_renew_its_parents_lease(client, python):
    program = """
        import os, paceline
        paceline._client._LEASE_TTL = 1
        client = paceline.Client()
        permit = client.acquire(paceline.Claim("slot", "1 concurrent"))
        if os.fork():
            os._exit(0)
        while True:
            with client.acquire(paceline.Claim("other", "20/second; 1 concurrent")):
                print(flush=True)
    """
    child = python(program, env=QUIET).stdout
    assert child.readline()
    client.acquire(SLOT, max_wait=TIMEOUT).release()
    assert is_free(client, SLOT)


def test_children_choose_different_lease_ids(python):
    # The server takes a repeated id for a resent call, so equal ids would share one slot.
    program = """
        import os, paceline
        client, slots = paceline.Client(), paceline.Claim("slot", "3 concurrent")
        client.acquire(slots).release()
        for _ in range(5):
            if (child := os.fork()) == 0:
                decision = client.try_consume(slots)
                os._exit(decision.allowed)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), end="")
    """
    assert output_of(python(program, env=QUIET)) == "11100"


def test_an_embedded_client_refuses_to_work_in_a_child(python):
    program = """
        import os, sys, paceline
        client, claim = paceline.Client.embedded(), paceline.Claim("k", "1/day")
        if (child := os.fork()) == 0:
            try:
                client.try_consume(claim)
            except paceline.Error as error:
                print("after a fork" in str(error))
            client.close()
            print(paceline.Client.embedded().try_consume(claim).allowed)
            sys.exit()
        print(os.waitpid(child, 0)[1], client.try_consume(claim).allowed)
    """
    assert output_of(python(program, env=QUIET)).split() == ["True", "True", "0", "True"]


PRELOADED_APP = """
import os, paceline
client, claim = paceline.Client(), paceline.Claim("k", "1/day burst 21")
assert client.try_consume(claim)

def app(environ, start_response):
    start_response("200 OK", [])
    return [f"{os.getpid()} {client.try_consume(claim).allowed}".encode()]
"""


def test_gunicorn_with_preload(server, spawn, tmp_path):
    (tmp_path / "app.py").write_text(PRELOADED_APP)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, descriptor = f"http://127.0.0.1:{listener.getsockname()[1]}/", listener.fileno()
        gunicorn = spawn(
            *(sys.executable, "-m", "gunicorn", "--preload", "--workers=3", "--max-requests=5"),
            *("--no-control-socket", f"--bind=fd://{descriptor}", "app:app"),
            cwd=tmp_path,
            env={"PACELINE_SERVER": server.address},
            pass_fds=[descriptor],
        )
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(_):
        with opener.open(url, timeout=TIMEOUT) as response:
            return response.read().split()

    with ThreadPoolExecutor(4) as threads:
        pids, answers = zip(*threads.map(get, range(40)), strict=True)
    assert answers.count(b"True") == 20 and len(set(pids)) >= 8
    gunicorn.terminate()
    log = gunicorn.communicate(timeout=TIMEOUT)[1]
    assert gunicorn.returncode == 0 and "Traceback" not in log and "SIGABRT" not in log, log
