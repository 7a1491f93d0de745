"""The soak's unary traffic. Each function is one round, and checks its answers."""

import asyncio
import json
import random
import signal
import socket
import struct

from paceline.envoy import rls_pb2 as rls
from paceline.envoy.rls_pb2_grpc import RateLimitServiceStub
from paceline.v1 import admin_pb2 as admin
from paceline.v1 import paceline_pb2 as pb
from paceline.v1.admin_pb2_grpc import AdminStub
from paceline.v1.paceline_pb2_grpc import PacelineStub

from .assertions import expect, expect_error
from .messages import ONE_A_DAY, millis, take, unique, wait_for
from .server import HOST, Server


def config() -> str:
    """Returns a configuration with one new pattern each time. Every bucket refills within 2 s."""
    limits = dict.fromkeys(("user/*", "edge/*", unique("gone") + "*"), "rate = 1\ncapacity = 2")
    limits["host/*"] = f"rate = {random.randint(200, 400)}\ncapacity = 5"
    limits["slot/*"] = 'rate = "2 concurrent"'
    limits["banned/*"] = "deny = true"
    return "".join(f'[[limits]]\nkey = "{key}"\n{terms}\n' for key, terms in limits.items())


async def keys(server: Server) -> None:
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        for _ in range(5):
            twice = [take(unique("user"), tokens=2) for _ in range(50)] * 2
            batch = await stub.BatchTryConsume(pb.BatchTryConsumeRequest(requests=twice))
            allowed = [answer.response.allowed for answer in batch.answers]
            expect(allowed == [True] * 50 + [False] * 50, "each key passes once", allowed)
        await expect_error(stub.TryConsume(take(unique("banned"))), "KEY_DENIED")
        await expect_error(stub.TryConsume(take(unique("unknown"))), "NO_LIMIT")
        await expect_error(stub.TryConsume(take(unique("user"), tokens=3)), "EXCEEDS_CAPACITY")


async def one_bucket(server: Server) -> None:
    key = unique("inline")
    async with server.channel() as channel:
        stub = PacelineStub(channel)

        async def passes() -> bool:
            return (await stub.TryConsume(take(key, ONE_A_DAY))).allowed

        expect(await passes() and not await passes(), "one token passes once")
        refund = pb.Adjustment(key=key, tokens=1, limit=ONE_A_DAY)
        await stub.Adjust(pb.AdjustRequest(adjustments=[refund]))
        expect(await passes(), "a token that was given back passes")
        await stub.Pause(pb.PauseRequest(key=key, duration=millis(1e6), limit=ONE_A_DAY))
        reset = await AdminStub(channel).ResetBucket(admin.ResetBucketRequest(key=key))
        expect(reset.before.HasField("paused_for"), "the bucket was paused", reset)


async def waiters(server: Server) -> None:
    """Starts waiters that are granted, are refused, cancel, or lose their connection."""
    stuck, moving = unique("inline"), unique("host")
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        await stub.Acquire(wait_for(stuck, ONE_A_DAY))
        waiting = [stub.Acquire(wait_for(stuck, ONE_A_DAY)) for _ in range(20)]
        await asyncio.gather(*(stub.Acquire(wait_for(moving)) for _ in range(20)))
        await expect_error(stub.Acquire(wait_for(stuck, ONE_A_DAY), timeout=60), "RATE_LIMITED")
        expect(not any(call.done() for call in waiting), "an empty bucket grants nothing")
        for call in waiting[::2]:
            call.cancel()
    # A faster limit lets the bucket refill, so that the server can drop it. The call has to wait,
    # because a waiter whose disconnect the server has not seen yet may take the first token.
    async with server.channel() as channel:
        quick = pb.Limit(rate=100)
        await asyncio.sleep(0.1)
        await PacelineStub(channel).Acquire(wait_for(stuck, quick))


async def envoy(server: Server) -> None:
    async with server.channel() as channel:
        for _ in range(10):
            entry = rls.RateLimitDescriptor.Entry(key="user", value=unique("u"))
            descriptors = [rls.RateLimitDescriptor(entries=[entry])]
            for hits, code in (3, "OVER_LIMIT"), (2, "OK"):
                request = rls.RateLimitRequest(
                    domain="edge", descriptors=descriptors, hits_addend=hits
                )
                answer = await RateLimitServiceStub(channel).ShouldRateLimit(request)
                expect(rls.RateLimitResponse.Code.Name(answer.overall_code) == code, code, answer)


async def http(server: Server) -> None:
    key = unique("user")
    claims = {"claims": [{"key": key}]}
    for path, body, status in [
        ("/v1/try-consume", claims, 200),
        ("/v1/acquire", claims, 200),
        ("/v1/adjust", {"adjustments": [{"key": key, "tokens": 2}]}, 200),
        ("/v1/pause", {"key": key, "duration": "5s"}, 200),
        ("/v1/try-consume", claims, 429),
        ("/v1/try-consume", {"claims": []}, 400),
        ("/healthz", None, 200),
    ]:
        answer = await server.http(path, body)
        expect(answer[0] == status, f"{path} answers {status}", answer)
        if status == 429:
            expect(json.loads(answer[1])["allowed"] is False, "a 429 is a refusal", answer)
    abandoned = asyncio.create_task(server.http("/v1/acquire", claims))
    await asyncio.sleep(0.05)
    abandoned.cancel()


async def operator(server: Server) -> None:
    async with server.channel() as channel:
        stub = AdminStub(channel)
        expect((await stub.GetStatus(admin.GetStatusRequest())).server.store_up, "the store is up")
        page = await stub.ListBuckets(admin.ListBucketsRequest(prefix="user/"))
        expect(all(one.key.startswith("user/") for one in page.buckets), "the prefix holds", page)
        await stub.ListJobs(admin.ListJobsRequest())
        await stub.ListWorkers(admin.ListWorkersRequest())
        await expect_error(stub.CancelJob(admin.CancelJobRequest(job_id="none")), "NO_SUCH_JOB")
        watch = channel.unary_stream("/grpc.health.v1.Health/Watch", bytes, bytes)(b"")
        expect(await watch.read() == b"\x08\x01", "health says SERVING")
    expect((await server.http("/"))[0] == 200, "the page is served")
    await asyncio.sleep(0.3)


async def reloads(server: Server) -> None:
    succeeded = 'config_reloads_total{outcome="succeeded"}'
    before = (await server.metrics())[succeeded]
    server.configure(config())
    if random.random() < 0.8:
        server.process.send_signal(signal.SIGHUP)
    await server.await_metric(succeeded, before + 1)
    await asyncio.sleep(0.3)


async def broken_connections(server: Server) -> None:
    """Connects, sends nothing, nonsense or half a request, and then closes or resets."""
    _, writer = await asyncio.open_connection(HOST, random.choice([server.port, server.http_port]))
    starts = [b"", b"nonsense\r\n\r\n", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", b"POST /v1/acquire HT"]
    linger = struct.pack("ii", random.randint(0, 1), 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.write(random.choice(starts))
    await asyncio.sleep(0.02)
    writer.close()
