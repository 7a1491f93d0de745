"""A worker for the handler `complete`. Start as many as you like: they share the quota."""

from paceline import Client, Worker

from . import llm

client = Client()
openai = llm.connect(client)
worker = Worker(client, slots=4)


@worker.handler
def complete(prompt: str) -> str:
    return llm.complete(openai, prompt)


worker.run()
