"""Runs no-op items through a local map, and prints one figure.

`python_maps.py rate LIBRARY` prints the items a second of `async_parallel_map`, with its defaults.
`python_maps.py growth LIBRARY` streams a million items, and prints the MiB by which the peak
resident memory grew after the first tenth. LIBRARY is `paceline` or `pyarallel`.
"""

import asyncio
import importlib
import resource
import sys
import time
from types import ModuleType

WARM_UP_ITEMS, ITEMS, STREAMED_ITEMS = 1000, 200_000, 1_000_000


async def same(item: int) -> int:
    return item


async def rate(library: ModuleType) -> float:
    await library.async_parallel_map(same, range(WARM_UP_ITEMS))
    start = time.monotonic()
    results = await library.async_parallel_map(same, range(ITEMS))
    seconds = time.monotonic() - start
    if results.values() != list(range(ITEMS)):
        raise AssertionError("an item has the wrong value")
    return ITEMS / seconds


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


async def growth(library: ModuleType) -> float:
    count, total, early_peak = 0, 0, 0.0
    async for result in library.async_parallel_iter(same, iter(range(STREAMED_ITEMS))):
        count, total = count + 1, total + result.value
        if count == STREAMED_ITEMS // 10:
            early_peak = peak_mib()
    if total != sum(range(STREAMED_ITEMS)):
        raise AssertionError("an item is missing")
    return peak_mib() - early_peak


def main(figure: str, library: str) -> None:
    measure = {"rate": rate, "growth": growth}[figure]
    print(asyncio.run(measure(importlib.import_module(library))))


if __name__ == "__main__":
    main(*sys.argv[1:])
