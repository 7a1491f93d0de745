"""A worker for `upper` and `sleep`: `python worker.py [SLOTS]`. Ctrl-C finishes its tasks first."""

import asyncio
import sys

from paceline import Client, Worker

worker = Worker(Client(), slots=int(sys.argv[1]) if sys.argv[1:] else 1024)


@worker.handler("upper", format="text")
async def upper(text: str) -> str:
    return text.upper()


@worker.handler("sleep", format="text")
async def sleep(seconds: str) -> str:
    print(f"sleeping for {float(seconds):g} s", file=sys.stderr)
    await asyncio.sleep(float(seconds))
    return seconds


worker.run()
