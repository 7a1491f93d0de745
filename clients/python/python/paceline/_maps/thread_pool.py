"""A pool of daemon threads.

The interpreter waits for the threads of `ThreadPoolExecutor` when it exits. With those, a function
that is still running after a timeout or Ctrl-C would keep the process alive.
"""

import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")


class ThreadPool(Generic[T]):
    """Calls `work`, which must not raise, for each argument. Threads start as they are needed."""

    def __init__(self, size: int, work: Callable[[T], None]) -> None:
        self._size = size
        self._work = work
        # A job's window or a worker's slots bound this queue.
        self._queue: SimpleQueue[T | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        # Until every thread has started, this has an entry for each idle one.
        self._idle: deque[None] = deque(maxlen=size)

    def submit(self, argument: T) -> None:
        """Queues a call. Only one thread may use this method."""
        self._queue.put(argument)
        if self._idle:
            self._idle.pop()
        elif len(self._threads) < self._size:
            name = f"paceline-{len(self._threads)}"
            thread = threading.Thread(target=self._serve, name=name, daemon=True)
            thread.start()
            self._threads.append(thread)

    def close(self) -> None:
        """Makes the threads end once the queue is empty."""
        self._queue.put(None)

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        while (argument := self._queue.get()) is not None:
            self._work(argument)
            del argument
            self._idle.append(None)
        self.close()
