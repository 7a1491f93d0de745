"""Calls a provider as fast as a limit allows, until it is killed.

`provider_caller.py SERVER PROVIDER LIMIT THREADS`, where the first two are addresses.
"""

import http.client
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable

import grpc

from .protobuf import field

KEY = b"provider"


def method(channel: grpc.Channel, name: str) -> Callable[[bytes], None]:
    send: grpc.UnaryUnaryMultiCallable[bytes, bytes]
    send = channel.unary_unary(f"/paceline.v1.Paceline/{name}")

    def send_until_answered(request: bytes) -> None:
        while True:
            try:
                send(request)
            except grpc.RpcError as error:
                # On a busy machine, Redis can take so long that the server gives up on it.
                if error.code() != grpc.StatusCode.UNAVAILABLE:
                    raise
                time.sleep(0.05)
            else:
                return

    return send_until_answered


def keep_calling(channel: grpc.Channel, provider: str, limit: str) -> None:
    acquire, release = method(channel, "Acquire"), method(channel, "ReleaseLeases")
    connection = http.client.HTTPConnection(provider)
    claim = field(1, field(1, KEY) + field(5, limit.encode()))
    while True:
        lease = field(1, uuid.uuid4().hex.encode())
        acquire(claim + field(4, lease))
        connection.request("GET", f"/{os.getpid()}")
        connection.getresponse().read()
        if limit.endswith("concurrent"):
            release(field(1, lease + field(3, KEY)))


def main(server: str, provider: str, limit: str, threads: str) -> None:
    arguments = (grpc.insecure_channel(server), provider, limit)
    callers = [
        threading.Thread(target=keep_calling, args=arguments, daemon=True)
        for _ in range(int(threads))
    ]
    for caller in callers:
        caller.start()
    while all(caller.is_alive() for caller in callers):
        time.sleep(0.1)
    sys.exit("a call failed")


if __name__ == "__main__":
    main(*sys.argv[1:])
