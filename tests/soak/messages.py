"""Helpers that build request messages."""

from datetime import timedelta
from uuid import uuid4

from paceline.v1 import paceline_pb2 as pb

# This limit is so slow that no token comes back during a run.
ONE_A_DAY = pb.Limit(rate=1, per=timedelta(days=1))


def unique(prefix: str) -> str:
    return f"{prefix}/{uuid4().hex}"


def millis(count: float) -> timedelta:
    return timedelta(milliseconds=count)


def take(key: str, limit: pb.Limit | None = None, tokens: int = 1) -> pb.TryConsumeRequest:
    return pb.TryConsumeRequest(claims=[pb.Claim(key=key, limit=limit, tokens=tokens)])


def wait_for(key: str, limit: pb.Limit | None = None) -> pb.AcquireRequest:
    return pb.AcquireRequest(claims=[pb.Claim(key=key, limit=limit)])


def take_with_spec(key: str, spec: str, lease: pb.Lease | None = None) -> pb.TryConsumeRequest:
    return pb.TryConsumeRequest(claims=[pb.Claim(key=key, limit_spec=spec)], lease=lease)


def register(handler: str) -> pb.WorkRequest:
    return pb.WorkRequest(registration=pb.Registration(handlers=[handler]))
