"""Fixtures for real servers, clients and Python processes.

The tests use the package in this checkout, which scripts/build-python builds.
"""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import pytest
from support import COMMAND, Server

SOURCE = str(Path(__file__).parent.parent / "python")
sys.path.insert(0, SOURCE)
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [SOURCE, os.environ.get("PYTHONPATH")]))
for name in [name for name in os.environ if name.startswith("PACELINE_")]:
    del os.environ[name]

import paceline  # noqa: E402


@pytest.fixture
def spawn():
    """Starts processes with piped text output. Each is killed with its children after the test."""
    with contextlib.ExitStack() as stack:

        def kill_group(process):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

        def spawn(*command, env=None, **options):
            process = subprocess.Popen(
                [str(word) for word in command],
                env=os.environ | (env or {}),
                start_new_session=True,
                # A shell ignores SIGINT in its background jobs, which their children inherit.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | options,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(kill_group, process)
            return process

        yield spawn


@pytest.fixture
def start_server(spawn, tmp_path):
    """Starts `paceline serve` with extra flags, on a free port unless `listen` names one."""
    numbers = itertools.count()

    def start_server(*flags, listen="127.0.0.1:0"):
        log = tmp_path / f"server-{next(numbers)}.log"
        flags = ("--listen", listen, "--http-listen", "127.0.0.1:0", "--threads", 1, *flags)
        environment = {"RUST_LOG": "info", "PACELINE_LOG_FORMAT": "json"}
        with log.open("w") as file:
            process = spawn(*COMMAND, "serve", *flags, env=environment, stderr=file)
        return Server.wait_for(process, log)

    return start_server


@pytest.fixture
def server(start_server):
    return start_server()


@pytest.fixture
def client(server):
    with paceline.Client(server.address) as client:
        yield client


@pytest.fixture
def async_client(server):
    return paceline.AsyncClient(server.address)


@pytest.fixture
def python(spawn, server):
    """Runs Python code in a new process, where `Client()` connects to `server`."""

    def python(code, executable=sys.executable, **options):
        environment = {"PACELINE_SERVER": server.address} | options.pop("env", {})
        return spawn(executable, "-u", "-c", textwrap.dedent(code), env=environment, **options)

    return python


@pytest.fixture(scope="session")
def python_with_eager_tasks():
    """The path of Python 3.12 or later. The package is abi3, so any of them can import it."""
    if sys.version_info >= (3, 12):
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    on_path = map(shutil.which, ["python3.14", "python3.13", "python3.12", "python3"])
    in_pyenv = sorted(pyenv.glob("versions/3.1*/bin/python3"), reverse=True)
    # The name is not enough, because a pyenv shim fails unless its version is selected.
    check = "from asyncio import eager_task_factory"
    for path in filter(None, [*on_path, *in_pyenv]):
        if subprocess.run([path, "-c", check], capture_output=True).returncode == 0:
            return path
    reason = "eager tasks need Python 3.12 or later, and neither PATH nor pyenv has one"
    # By default pytest prints a warning's text, but not a skip's.
    warnings.warn(reason, stacklevel=1)
    pytest.skip(reason)
