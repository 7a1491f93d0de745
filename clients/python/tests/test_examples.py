"""The examples of a caller, a worker and a map, alone and with their Node counterparts."""

import contextlib
import json
import signal
import socket
import sys
import threading
import time

import pytest
from llm_provider import EXAMPLES
from support import TIMEOUT, eventually, output_of


@pytest.fixture
def run(spawn, server):
    def run(file, *arguments, address=server.address, **options):
        is_node = file.endswith(".js")
        interpreter, folder = ("node", "../node") if is_node else (sys.executable, ".")
        environment = {"PACELINE_SERVER": address, "PYTHONUNBUFFERED": ""}
        return spawn(
            interpreter, file, *arguments, cwd=EXAMPLES / folder, env=environment, **options
        )

    return run


def results_of(process, lines=None, code=0):
    """Returns a map's results in the order of their indexes, each of which must appear once."""
    output, errors = process.communicate(lines, timeout=TIMEOUT)
    assert process.returncode == code, errors
    return in_order(output.splitlines())


def in_order(lines):
    results = sorted(map(json.loads, lines), key=lambda result: result["index"])
    assert [result["index"] for result in results] == list(range(len(results)))
    return results


def values_of(process, lines=None):
    return [result["value"] for result in results_of(process, lines)]


def write(process, text):
    process.stdin.write(text)
    process.stdin.flush()


def wait_for_error_line(process, text):
    assert any(text in line for line in process.stderr)


def test_the_caller_is_allowed_then_refused_and_waits_its_turn(run):
    lines = output_of(run("caller.py")).splitlines()
    assert lines[:3] == [f"login allowed, {left} left" for left in (2, 1, 0)]
    assert lines[3].startswith("login refused, retry in 1")
    assert [line.startswith("turn came") for line in lines[4:]] == [True] * 3


def test_the_grpcio_caller_is_allowed_and_waits_its_turn(run):
    assert output_of(run("grpcio_caller.py")).startswith("allowed\nturn came after")


def test_a_waiting_caller_moves_to_the_next_server(run, server, client, start_server):
    def is_waiting():
        # The pause is renewed, because it must end within the caller's max_wait.
        client.pause("host/example.com", 8, limit="5/second")
        return server.metric("waiters") == 1

    is_waiting()
    caller = run("caller.py")
    eventually(is_waiting)
    server.process.terminate()
    server.process.wait(TIMEOUT)
    start_server(listen=server.address)
    assert output_of(caller).count("turn came") == 3


@pytest.mark.parametrize(("worker", "job"), [("worker.py", "map.js"), ("worker.js", "map.py")])
def test_a_worker_serves_a_map_in_the_other_language(run, worker, job):
    run(worker, 256)
    # This fills several windows, which deadlocks a caller that writes it all before reading.
    lines = [f'"é" {number:0100}' for number in range(20_000)]
    saved_on_windows = "\ufeff" + "\r\n\r\n".join(lines)
    assert values_of(run(job, "upper"), saved_on_windows) == [line.upper() for line in lines]


def test_large_results_do_not_end_the_stream(run):
    run("worker.py", 16)
    # This is more than the server accepts in one message.
    lines = ["X" * (2 << 20)] * 10
    assert values_of(run("map.py", "upper"), "\n".join(lines)) == lines


def test_a_failed_item_fails_alone(run):
    run("worker.py", 1)
    failed, succeeded = results_of(run("map.py", "sleep"), "soon\n0\n", code=1)
    assert "soon" in failed["error"]
    assert succeeded["value"] == "0"


def test_a_map_stops_reading_while_its_output_is_not_read(run, start_server):
    job = run("map.py", "echo", address=start_server("--demo").address)
    total, written = 200_000, 0

    def feed():
        nonlocal written
        with contextlib.suppress(OSError, ValueError):
            while written < total:
                job.stdin.buffer.raw.write(b"0" * 1000 + b"\n")
                written += 1

    def has_stalled():
        before = written
        time.sleep(1)
        return written == before

    threading.Thread(target=feed, daemon=True).start()
    assert job.stdout.readline()
    eventually(has_stalled)
    assert written < total
    # Reading more results than the items written so far shows that the input has resumed.
    assert all(job.stdout.readline() for _ in range(written + 1))


def test_ctrl_c_cancels_the_task_and_sigterm_lets_one_finish(run):
    worker = run("worker.py", 1)
    interrupted = run("map.py", "sleep")
    write(interrupted, "3600\n")
    wait_for_error_line(worker, "sleeping for 3600 s")
    interrupted.send_signal(signal.SIGINT)

    job = run("map.py", "sleep")
    write(job, "1\n")
    wait_for_error_line(worker, "sleeping for 1 s")
    worker.terminate()
    assert values_of(job) == ["1"]
    assert worker.wait(TIMEOUT) == 0


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_every_item_has_one_result_after_a_restart(run, server, start_server, ending):
    # Each line spells zero seconds differently, so a result under the wrong index is detected.
    lines = [f"0e{number}" for number in range(300)]
    lines[1] = "2"
    worker, job = run("worker.py", 1), run("map.py", "sleep")
    write(job, "\n".join(lines[:200]) + "\n")
    wait_for_error_line(worker, "sleeping for 2 s")
    server.process.send_signal(ending)
    server.process.wait(TIMEOUT)
    start_server(listen=server.address)
    assert values_of(job, "\n".join(lines[200:])) == lines


@pytest.mark.parametrize("command", [["caller.py"], ["map.py", "echo"]])
def test_an_unreachable_server_is_reported_with_its_address(run, command):
    # The socket is bound, so that no other test gets the port, but it does not listen.
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        program = run(*command, address=address)
        output, errors = program.communicate("a\n", timeout=TIMEOUT)
    assert (program.returncode, output) == (1, "")
    assert f"cannot reach the server at {address}" in errors.replace("http://", "")
