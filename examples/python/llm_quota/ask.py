"""A direct caller, as a web server would be. Its priority puts it ahead of the workers."""

import sys

from paceline import Client

from . import llm

openai = llm.connect(Client(), priority=1)
for prompt in sys.argv[1:]:
    print(llm.complete(openai, prompt), flush=True)
