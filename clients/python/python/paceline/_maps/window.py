"""How far ahead of its results a map reads its input."""

import time

# This is the server's default.
DEFAULT_WINDOW = 4096
# A growing window holds the items of this many seconds, which is many round trips to the server.
_GROWTH_SECONDS = 0.05
# The rate of results is measured over at least this many seconds.
_SAMPLE_SECONDS = 0.02
# Larger batches are no cheaper for each item.
_MAX_BATCH = 256


class Window:
    """A bound on the items that have been read, but whose results have not been handed over.

    It has the size `least` while items are slow, so that few are held in memory or run for a reader
    that has stopped. It grows towards `most` for quick items, which would wait for the server.
    """

    def __init__(self, least: int, most: int, workers: int) -> None:
        self.most = most
        self._least = least
        self._workers = workers
        self._sampled_at = time.monotonic()
        self._sampled_done = 0
        self._resize(least)

    def adapt(self, done: int) -> None:
        """Sets the size from the recent rate of results, of which there are now `done`."""
        now = time.monotonic()
        if (elapsed := now - self._sampled_at) >= _SAMPLE_SECONDS:
            wanted = int((done - self._sampled_done) * _GROWTH_SECONDS / elapsed)
            self._resize(min(max(wanted, self._least), self.most))
            self._sampled_at, self._sampled_done = now, done

    def _resize(self, size: int) -> None:
        self.size = size
        # Reading resumes once this few items are left, so that items are sent in batches. A window
        # with little to spare for its workers is refilled after every result.
        self.refill_at = size - min(max((size - 2 * self._workers) // 4, 1), _MAX_BATCH)
