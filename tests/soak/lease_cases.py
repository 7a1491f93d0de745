"""Cases that exceed each size of a lease in docs/errors.md."""

from collections.abc import Iterator
from datetime import timedelta
from functools import partial

from paceline.v1 import paceline_pb2 as pb

from .messages import millis, take_with_spec
from .size_cases import MIB, Case, InvalidRequest, invalid

ONE_SLOT = "1 concurrent"


def requests() -> Iterator[InvalidRequest]:
    for name, lease, word in [
        ("lease's id", pb.Lease(id="x" * 65), "64"),
        ("short ttl", pb.Lease(ttl=millis(99)), "100 ms"),
        ("long ttl", pb.Lease(ttl=timedelta(hours=24, seconds=1)), "24 hours"),
    ]:
        yield name, "TryConsume", take_with_spec("k", ONE_SLOT, lease), word

    claims = [pb.Claim(key=letter * 1024, limit_spec=ONE_SLOT) for letter in "ab"]
    batch = [pb.TryConsumeRequest(claims=claims, lease=pb.Lease())] * 1000
    yield (
        "leased keys of a batch",
        "BatchTryConsume",
        pb.BatchTryConsumeRequest(requests=batch),
        "4 MiB",
    )

    # A renewal and a release have the same fields.
    for method in "RenewLeases", "ReleaseLeases":
        for name, count, keys, word in [
            ("keys of a lease", 1, 33, "32"),
            ("leases", 1001, 1, "1000"),
            ("keys in all", 667, 3, "2000"),
        ]:
            leases = [pb.Lease(id="i", keys=map(str, range(keys)))] * count
            yield f"{method}: {name}", method, pb.RenewLeasesRequest(leases=leases), word
        yield f"{method}: 2 million empty leases", method, b"\x0a\0" * 2 * MIB, "1000"


def cases() -> Iterator[tuple[str, Case]]:
    for name, method, request, word in requests():
        yield name, partial(invalid, method, request, word)
