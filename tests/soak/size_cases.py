"""Cases that exceed each size in docs/errors.md. Each returns the server's message."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from datetime import timedelta
from functools import partial

import grpc
from google.protobuf.message import Message
from paceline.v1 import admin_pb2 as admin
from paceline.v1 import paceline_pb2 as pb
from paceline.v1.admin_pb2_grpc import AdminStub
from paceline.v1.paceline_pb2_grpc import PacelineStub

from .assertions import expect, expect_error
from .messages import ONE_A_DAY, register, take, take_with_spec, unique
from .server import Server

Case = Callable[[Server], Awaitable[str]]
# A case's name, its method and request, and a word that the error must contain.
InvalidRequest = tuple[str, str, Message | bytes, str]

MIB = 1 << 20
LONG = "x" * 1025
LONG_SPEC = "1/day".ljust(513)
TOO_MANY = 10**12 + 1
OVER_TEN_YEARS = timedelta(days=3654)
CLAIM = pb.Claim(key="k", limit=ONE_A_DAY)
PAYLOAD = pb.Payload(data=bytes(3 * MIB + 1))


def window(number: int) -> str:
    """Returns a limit that is different for each number."""
    return f"1000000/{number + 1}h sliding"


async def invalid(method: str, request: Message | bytes, word: str, server: Server) -> str:
    """Expects INVALID_REQUEST. A unary call is a stream of one message, so any method works.

    A method of a service other than Paceline is written as `Service/Method`.
    """
    data = request if isinstance(request, bytes) else request.SerializeToString()

    async def call(channel: grpc.aio.Channel) -> None:
        path = f"/paceline.v1.{method if '/' in method else f'Paceline/{method}'}"
        async for _ in channel.stream_stream(path, bytes, bytes)(iter([data])):
            pass

    async with server.channel() as channel:
        message = await expect_error(call(channel), "INVALID_REQUEST")
    expect(word in message, f"the message says {word!r}", message)
    return message


def requests() -> Iterator[InvalidRequest]:
    for name, request, word in [
        ("key", take(LONG, ONE_A_DAY), "1024"),
        ("claims of a call", pb.TryConsumeRequest(claims=[CLAIM] * 33), "32"),
        ("capacity", take("k", pb.Limit(rate=1, capacity=TOO_MANY)), "10^12"),
        ("tokens", take("k", ONE_A_DAY, TOO_MANY), "10^12"),
        ("fast rate", take("k", pb.Limit(rate=TOO_MANY)), "10^12"),
        ("slow rate", take("k", pb.Limit(rate=3e-9)), "10 years"),
        ("limit_spec", take_with_spec("k", LONG_SPEC), "512"),
        ("limits of a spec", take_with_spec("k", "; ".join(map(window, range(9)))), "8"),
        ("window's count", take_with_spec("k", f"{TOO_MANY}/day fixed"), "10^12"),
        ("period", take("k", pb.Limit(rate=9, per=OVER_TEN_YEARS)), "10 years"),
    ]:
        yield name, "TryConsume", request, word
    yield "unary message", "TryConsume", take("x" * 4 * MIB), str(4 * MIB)
    yield "2 million empty claims", "TryConsume", b"\x0a\0" * 2 * MIB, "32"
    yield (
        "max_wait",
        "Acquire",
        pb.AcquireRequest(claims=[CLAIM], max_wait=OVER_TEN_YEARS),
        "10 years",
    )
    yield (
        "pause",
        "Pause",
        pb.PauseRequest(key="k", limit=ONE_A_DAY, duration=OVER_TEN_YEARS),
        "10 years",
    )
    for name, count, tokens, word in ("adjustments", 33, 1, "32"), ("debit", 1, -TOO_MANY, "10^12"):
        adjustments = [pb.Adjustment(key="k", tokens=tokens, limit=ONE_A_DAY)] * count
        yield name, "Adjust", pb.AdjustRequest(adjustments=adjustments), word
    for name, count, claims, word in ("requests", 1001, 1, "1000"), ("claims", 667, 3, "2000"):
        batch = [pb.TryConsumeRequest(claims=[CLAIM] * claims)] * count
        yield (
            f"{name} of a batch",
            "BatchTryConsume",
            pb.BatchTryConsumeRequest(requests=batch),
            word,
        )
    yield "page token", "Admin/ListJobs", admin.ListJobsRequest(page_token="x" * MIB), "page_token"
    yield "2 million empty requests", "BatchTryConsume", b"\x0a\0" * 2 * MIB, "1000"

    for name, job, word in [
        ("job's handler", pb.JobSpec(handler=LONG), "1024"),
        ("job's name", pb.JobSpec(handler="h", name=LONG), "1024"),
        ("claims of a job", pb.JobSpec(handler="h", claims=[CLAIM] * 33), "32"),
        ("retry.on", pb.JobSpec(handler="h", retry=pb.RetryPolicy(on=["e"] * 1025)), "1024"),
        ("job's timeout", pb.JobSpec(handler="h", timeout=OVER_TEN_YEARS), "10 years"),
        ("window", pb.JobSpec(handler="h", window=1_000_001), "1000000"),
        ("job's short pairing token", pb.JobSpec(handler="h", pairing_token=bytes(15)), "16"),
        ("job's long pairing token", pb.JobSpec(handler="h", pairing_token=bytes(1025)), "1024"),
        ("job's limit_spec", pb.JobSpec(handler="h", rate_limit_spec=LONG_SPEC), "512"),
        ("job's message", pb.JobSpec(handler="x" * 16 * MIB), str(16 * MIB)),
    ]:
        yield name, "MapJobs", pb.MapJobsRequest(job=job), word
    for name, worker, word in [
        ("worker's handler", pb.Registration(handlers=[LONG]), "1024"),
        ("worker's name", pb.Registration(handlers=["h"], name=LONG), "1024"),
        ("handlers", pb.Registration(handlers=map(str, range(1025))), "1024"),
        ("slots", pb.Registration(handlers=["h"], slots=100_001), "100000"),
        ("worker's short token", pb.Registration(handlers=["h"], pairing_token=bytes(15)), "16"),
        ("worker's long token", pb.Registration(handlers=["h"], pairing_token=bytes(1025)), "1024"),
        ("worker's message", pb.Registration(name="x" * 16 * MIB), str(16 * MIB)),
    ]:
        yield name, "Work", pb.WorkRequest(registration=worker), word


async def error_of(item: pb.Item, answer: pb.TaskResult, server: Server) -> pb.ItemError:
    """Runs a job of one item, whose worker sends this answer, and returns the item's error."""
    handler = unique("handler")
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        worker = stub.Work()
        await worker.write(register(handler))

        async def work() -> None:
            async for message in worker:
                for task in message.tasks:
                    answer.task_id = task.task_id
                    await worker.write(pb.WorkRequest(results=[answer]))

        working = asyncio.create_task(work())
        job = stub.MapJobs(iter([pb.MapJobsRequest(job=pb.JobSpec(handler=handler), items=[item])]))
        (result,) = [result async for message in job for result in message.results]
        working.cancel()
    return result.error


async def invalid_item(item: pb.Item, answer: pb.TaskResult, word: str, server: Server) -> str:
    error = await error_of(item, answer, server)
    expect(error.kind == pb.ERROR_KIND_INVALID and word in error.message, "it is invalid", error)
    return error.message


async def long_error(server: Server) -> str:
    given = pb.TaskError(type="t" * MIB, message="m" * 8 * MIB)
    error = await error_of(pb.Item(), pb.TaskResult(error=given), server)
    sizes = len(error.type), len(error.message)
    expect(sizes == (1024, 8192), "the error is truncated", sizes)
    return f"truncated to {sizes[0]} and {sizes[1]} bytes"


async def max_debt(server: Server) -> str:
    debit = pb.Adjustment(key=unique("debt"), tokens=-(10**12), limit=ONE_A_DAY)
    async with server.channel() as channel:
        for _ in range(3):
            answer = await PacelineStub(channel).Adjust(pb.AdjustRequest(adjustments=[debit]))
    remaining = answer.buckets[0].remaining
    expect(round(remaining) == -(10**12), "debt stops at 10^12", remaining)
    return f"stops at {remaining:.0f}"


async def remembered_limits(server: Server) -> str:
    async with server.channel() as channel:
        stub = PacelineStub(channel)
        for number in range(16):
            await stub.TryConsume(take_with_spec("k", window(number)))
        one_more = stub.TryConsume(take_with_spec("k", window(16)))
        return await expect_error(one_more, "INVALID_REQUEST")


async def page_size(server: Server) -> str:
    async with server.channel() as channel:
        for _ in range(2):
            batch = [take(unique("k").ljust(1024, "x"), ONE_A_DAY) for _ in range(1000)]
            await PacelineStub(channel).BatchTryConsume(pb.BatchTryConsumeRequest(requests=batch))
        page = await AdminStub(channel).ListBuckets(admin.ListBucketsRequest(page_size=2**32 - 1))
    expect(len(page.buckets) <= 1000 and page.next_page_token, "the page is cut short")
    return f"a page has {len(page.buckets)} buckets"


async def inflated_message(server: Server) -> str:
    """Sends a message that is small until it is inflated, and then as large as the memory cap."""
    async with server.channel() as channel:
        method = channel.unary_unary("/paceline.v1.Paceline/TryConsume", bytes, bytes)
        call = method(bytes(256 * MIB), compression=grpc.Compression.Gzip)
        return await expect_error(call, "INVALID_REQUEST")


async def http_body(server: Server) -> str:
    status, body = await server.http("/v1/try-consume", {"claims": [{"key": "x" * 256 * 1024}]})
    expect(status == 413, "the body is too large", (status, body))
    return body


def cases() -> Iterator[tuple[str, Case]]:
    for name, method, request, word in requests():
        yield name, partial(invalid, method, request, word)
    for name, item, answer, word in [
        ("item's id", pb.Item(id=LONG), pb.TaskResult(), "1024"),
        ("claims of an item", pb.Item(claims=[CLAIM] * 33), pb.TaskResult(), "32"),
        ("payload", pb.Item(payload=PAYLOAD), pb.TaskResult(), str(3 * MIB)),
        ("value", pb.Item(), pb.TaskResult(value=PAYLOAD), str(3 * MIB)),
    ]:
        yield name, partial(invalid_item, item, answer, word)
    yield from [("worker's error", long_error), ("debt", max_debt), ("HTTP body", http_body)]
    yield from [("limits of a key", remembered_limits), ("page of buckets", page_size)]
    yield "inflated message", inflated_message
