"""Runs a worker's handler over the lines of stdin: `python map.py HANDLER`."""

import json
import sys

from paceline import Client

if len(sys.argv) != 2:
    sys.exit("usage: python map.py HANDLER < LINES")

has_failed = False
with open(0, encoding="utf-8-sig") as file:
    lines = filter(None, (line.rstrip("\n") for line in file))
    # To pace it, add rate_limit="10/second", or claims on shared buckets.
    for result in Client().stream(sys.argv[1], lines, format="text"):
        outcome = {"value": result.value} if result.ok else {"error": str(result.error)}
        print(json.dumps({"index": result.index, **outcome}), flush=True)
        has_failed |= not result.ok
sys.exit(has_failed)
