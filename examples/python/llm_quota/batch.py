"""A job with one prompt on each line of stdin. It prints the answers in the same order."""

import sys

from paceline import Client

for answer in Client().map("complete", sys.stdin.read().splitlines()).values():
    print(answer)
