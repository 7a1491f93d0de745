"""The soak's leases. Each function is one round, and checks its answers."""

import asyncio

from paceline.v1 import paceline_pb2 as pb
from paceline.v1.paceline_pb2_grpc import PacelineStub

from .assertions import expect
from .messages import millis, unique
from .server import Server


async def held(server: Server) -> None:
    """Takes both slots of a key, renews them, and releases them to a waiter."""
    claims = [pb.Claim(key=unique("slot"))]
    requests = [
        pb.TryConsumeRequest(claims=claims, lease=pb.Lease(id=unique(""))) for _ in range(3)
    ]
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        answers = [await stub.TryConsume(request) for request in [*requests, requests[0]]]
        allowed = [answer.allowed for answer in answers]
        expect(allowed == [True, True, False, True], "two slots and a repeat pass", allowed)
        leases = [answer.lease for answer in answers[:2]]
        waiter = stub.Acquire(pb.AcquireRequest(claims=claims, lease=pb.Lease()))
        renewal = await stub.RenewLeases(pb.RenewLeasesRequest(leases=leases))
        expect(not renewal.lost_ids and not waiter.done(), "the slots are still held", renewal)
        await stub.ReleaseLeases(pb.ReleaseLeasesRequest(leases=leases))
        await stub.ReleaseLeases(pb.ReleaseLeasesRequest(leases=[(await waiter).lease]))


async def abandoned(server: Server) -> None:
    """Queues more callers than there are slots. None releases its lease, so each must expire."""
    claims = [
        pb.Claim(key=unique("slot")),
        pb.Claim(key=unique("window"), limit_spec="50/second sliding; 100/2s fixed"),
    ]
    request = pb.AcquireRequest(claims=claims, lease=pb.Lease(ttl=millis(100)))
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        first = await stub.Acquire(request)
        await asyncio.gather(*(stub.Acquire(request) for _ in range(5)))
        renewal = await stub.RenewLeases(pb.RenewLeasesRequest(leases=[first.lease]))
    expect(renewal.lost_ids == [first.lease.id], "an expired lease is lost", renewal)
