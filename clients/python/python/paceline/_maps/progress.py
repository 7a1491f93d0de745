"""The bar of `progress=True`."""

import importlib
import sys
import time
from typing import Any

_BAR_WIDTH = 30
# The seconds between drawings. A log file keeps every one of them, so it gets far fewer.
_TERMINAL_INTERVAL = 0.1
_FILE_INTERVAL = 10.0


class ProgressBar:
    """Shows how many items are done: through tqdm, which suits notebooks too, or else as text."""

    def __init__(self, total: int | None) -> None:
        self._bar: Any
        try:
            self._bar = importlib.import_module("tqdm.auto").tqdm(total=total, unit="item")
        except ImportError:
            self._bar = _TextBar(total)

    def advance(self) -> None:
        self._bar.update()

    def close(self) -> None:
        self._bar.close()


class _TextBar:
    def __init__(self, total: int | None) -> None:
        self._total = total
        self._done = 0
        self._is_terminal = sys.stderr.isatty()
        self._draw()

    def update(self) -> None:
        self._done += 1
        if time.monotonic() >= self._next_drawing:
            self._draw()

    def close(self) -> None:
        self._draw()
        if self._is_terminal:
            print(file=sys.stderr)

    def _draw(self) -> None:
        interval = _TERMINAL_INTERVAL if self._is_terminal else _FILE_INTERVAL
        self._next_drawing = time.monotonic() + interval
        line = f"{self._done} items"
        if self._total:
            filled = "#" * (_BAR_WIDTH * self._done // self._total)
            line = f"[{filled:{_BAR_WIDTH}}] {self._done}/{self._total} items"
        print(
            f"\r{line}" if self._is_terminal else f"{line}\n", end="", file=sys.stderr, flush=True
        )
