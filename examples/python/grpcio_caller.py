"""Calls the gRPC API directly, as a client of your own would. It does not need the package."""

import os
from datetime import timedelta

import grpc
from paceline.v1 import paceline_pb2 as pb
from paceline.v1.paceline_pb2_grpc import PacelineStub

server = os.environ.get("PACELINE_SERVER") or "127.0.0.1:50051"
token = os.environ.get("PACELINE_TOKEN")
metadata = (("authorization", f"Bearer {token}"),) if token else ()

# Keep one channel for the life of the program. Threads can share it.
with grpc.insecure_channel(server) as channel:
    stub = PacelineStub(channel)
    claims = [pb.Claim(key="reports", limit=pb.Limit(rate=2))]

    # A refusal is an answer, not an error.
    decision = stub.TryConsume(pb.TryConsumeRequest(claims=claims), metadata=metadata, timeout=10)
    print("allowed" if decision.allowed else f"retry in {decision.retry_after.ToTimedelta()}")

    # This raises RESOURCE_EXHAUSTED if the token cannot come within max_wait.
    request = pb.AcquireRequest(claims=claims, max_wait=timedelta(seconds=10))
    grant = stub.Acquire(request, metadata=metadata, timeout=20)
    print(f"turn came after {grant.waited.ToMilliseconds()} ms")
