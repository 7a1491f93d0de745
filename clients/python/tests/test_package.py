"""The `paceline` command in the package, its type stub, and its import path."""

import os
import signal
import subprocess
import sys

import paceline
from support import COMMAND, TIMEOUT, eventually, output_of


def test_the_command_has_the_binarys_name_and_exit_codes(server, spawn):
    assert output_of(spawn(*COMMAND, "--version")) == f"paceline {paceline.__version__}\n"
    assert "Usage: paceline try" in output_of(spawn(*COMMAND, "try", "--help"))
    take = [*COMMAND, "try", "k", "--server", server.address]
    runs = [["--rate", "1/day"], ["--rate", "1/day"], ["--rate"], [], [b"\xff"]]
    codes = [subprocess.run(take + flags, capture_output=True).returncode for flags in runs]
    assert codes == [0, 1, 2, 3, 2]


def test_signals_stop_the_command_without_a_traceback(server, client, spawn):
    client.acquire(paceline.Claim("k", "1/day"))
    waiter = spawn(*COMMAND, "acquire", "k", "--rate", "1/day", "--server", server.address)
    eventually(lambda: server.metric("waiters") == 1)
    waiter.send_signal(signal.SIGINT)
    assert waiter.communicate(timeout=TIMEOUT) == ("", "")
    assert waiter.returncode in (-signal.SIGINT, 128 + signal.SIGINT)
    server.process.send_signal(signal.SIGHUP)
    server.process.send_signal(signal.SIGINT)
    assert server.process.wait(TIMEOUT) == 0


def test_the_command_uses_pipes_and_survives_closed_ones(start_server, spawn):
    at = {"PACELINE_SERVER": start_server("--demo").address}
    echo = spawn(*COMMAND, "map", "echo", env=at)
    assert echo.communicate("a\nb\n", timeout=TIMEOUT)[0].count('"ok":true') == 2
    reader, writer = os.pipe()
    os.close(reader)
    assert spawn(*COMMAND, "status", env=at, stdout=writer).wait(TIMEOUT) == 0
    os.close(writer)
    assert spawn("sh", "-c", '"$@" <&- >&-', "-", *COMMAND, "status", env=at).wait(TIMEOUT) == 0


def test_the_stub_matches_the_native_module(spawn, tmp_path):
    # PyO3 adds the first of these, and only a debug build has the second.
    (tmp_path / "ignored").write_text("paceline._native.__all__\npaceline._native._panic\n")
    check = [sys.executable, "-m", "mypy.stubtest", "--allowlist=ignored", "paceline._native"]
    stubtest = spawn(*check, cwd=tmp_path)
    assert "Success" in output_of(stubtest)


def test_generated_stubs_still_import(python, tmp_path):
    (tmp_path / "paceline/v1").mkdir(parents=True)
    (tmp_path / "paceline/v1/paceline_pb2.py").write_text("print('imported')")
    program = "from paceline import Client; from paceline.v1 import paceline_pb2"
    assert output_of(python(program, cwd=tmp_path)) == "imported\n"
