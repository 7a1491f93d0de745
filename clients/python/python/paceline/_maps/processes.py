"""Makes a local map's attempts in child processes, each of which one thread waits for.

`ProcessPoolExecutor` has no way to stop a running call, so it would keep the program alive after a
timeout or Ctrl-C. One crash would also fail all of its items, and not only the one that caused it.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection, wait
from queue import SimpleQueue
from typing import Any

from .local_job import LocalItem
from .task import CURRENT_TASK, Task
from .threads import Threads, refuse_coroutine

# A child that is forked while another's pipes are being set up would keep those open.
_starting = threading.Lock()
os.register_at_fork(after_in_child=lambda: globals().update(_starting=threading.Lock()))


class ChildTraceback(Exception):
    """The cause of an exception from a child process, which shows where it was raised there."""


class Processes(Threads):
    """Implements `Executor`. The processes start at once, so that none is late for its tokens."""

    def __init__(self, function: Callable[[Any], object], workers: int, is_paced: bool) -> None:
        super().__init__(function, workers)
        self._is_closed = False
        self._children: list[_Child] = []
        self._idle: SimpleQueue[_Child] = SimpleQueue()
        try:
            for _ in range(workers):
                self._children.append(_Child())
            for child in self._children:
                if is_paced:
                    child.wait_until_ready()
                self._idle.put(child)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._is_closed = True
        super().close()
        for child in self._children:
            child.stop()

    def join(self) -> None:
        super().join()
        for child in self._children:
            child.join()

    def _call(self, item: LocalItem) -> object:
        try:
            request = pickle.dumps((self._function, item.item, item.item_id, item.attempt))
        except Exception:
            _check_picklable(self._function)
            raise
        child = self._idle.get()
        try:
            reply = child.call(request)
        except BrokenProcessPool:
            if not self._is_closed:
                child.restart()
            raise
        finally:
            self._idle.put(child)
        value, error, stack, adjustments = pickle.loads(reply)
        for key, tokens in adjustments:
            item.adjust(key, tokens)
        if error is not None:
            raise error from ChildTraceback(stack)
        return value


def _check_picklable(function: object) -> None:
    try:
        pickle.dumps(function)
    except Exception as error:
        raise pickle.PicklingError(
            f"cannot send the function to another process ({error}): "
            'use a module-level function, or executor="thread"'
        ) from error


class _Child:
    """A process that makes one call at a time."""

    def __init__(self) -> None:
        self._is_busy = False
        self._start()

    def _start(self) -> None:
        with _starting:
            self._pipe, theirs = multiprocessing.Pipe()
            # An exiting interpreter terminates daemon processes, and waits for any others.
            self._process = multiprocessing.Process(
                target=_serve, args=(theirs, self._pipe), name="paceline", daemon=True
            )
            with theirs:
                self._process.start()
        self._is_ready = False

    def restart(self) -> None:
        self._pipe.close()
        self._start()

    def wait_until_ready(self) -> None:
        if not self._is_ready:
            self._receive()
            self._is_ready = True

    def call(self, request: bytes) -> bytes:
        self._is_busy = True
        try:
            self.wait_until_ready()
            with contextlib.suppress(OSError):
                self._pipe.send_bytes(request)
            return self._receive()
        finally:
            self._is_busy = False

    def stop(self) -> None:
        """Kills a busy child. An idle one is asked to exit, so that it flushes its output."""
        if self._is_busy:
            self._process.kill()
        else:
            with contextlib.suppress(OSError):
                self._pipe.send_bytes(b"")

    def join(self) -> None:
        self._process.join()
        self._pipe.close()

    def _receive(self) -> bytes:
        with contextlib.suppress(EOFError, OSError):
            if self._pipe in wait([self._pipe, self._process.sentinel]):
                return self._pipe.recv_bytes()
        self._process.kill()
        self._process.join()
        raise BrokenProcessPool(
            f"a worker process exited with the code {self._process.exitcode}: check whether the "
            'function crashes, and that the script has an `if __name__ == "__main__":` guard'
        )


class _ChildTask(Task):
    """The `Task` in a child process, which is killed instead of being cancelled."""

    def __init__(self) -> None:
        self.id = ""
        self.adjustments: list[tuple[str, int]] = []

    @property
    def item_id(self) -> str:
        return self.id

    @property
    def cancelled(self) -> bool:
        return False

    def _adjust(self, key: str, tokens: int) -> None:
        self.adjustments.append((key, tokens))


def _serve(pipe: Connection, parents_end: Connection) -> None:
    """Answers calls until the parent says to stop, or is gone."""
    parents_end.close()
    # A terminal sends Ctrl-C to the parent too, which then ends its children.
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The function may start processes of its own, which a daemon process may not.
    multiprocessing.current_process().daemon = False
    with contextlib.suppress(EOFError, OSError):
        pipe.send_bytes(b"")
        while request := pipe.recv_bytes():
            pipe.send_bytes(_answer(request))


def _answer(request: bytes) -> bytes:
    task = _ChildTask()
    CURRENT_TASK.set(task)
    try:
        function, item, task.id, task.attempt = pickle.loads(request)
        return pickle.dumps((refuse_coroutine(function(item)), None, "", task.adjustments))
    except BaseException as error:
        stack = "\n" + traceback.format_exc()
        try:
            reply = pickle.dumps((None, error, stack, task.adjustments))
            # An exception whose constructor has its own parameters often fails only to load.
            pickle.loads(reply)
            return reply
        except Exception as problem:
            substitute = pickle.PicklingError(f"cannot pickle the exception {error!r}: {problem}")
            return pickle.dumps((None, substitute, stack, task.adjustments))
