"""`Client` and `AsyncClient`, which block on or await the same native operations."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeAlias

from . import _arguments, _bridge
from ._arguments import INT32, INT64, Seconds, whole
from ._claims import Claim, Limit, encode_limit
from ._limit_decorator import Function, limited
from ._maps.remote import AsyncRemoteMaps, RemoteMaps
from ._native import Connection, Operation, Outcome
from ._results import BucketState, Decision, PendingPermit, Permit, bucket_state
from ._stored.methods import AsyncStoredJobs, StoredJobs

if TYPE_CHECKING:
    from ._native import _BucketFields

_DEFAULT_SERVER = "127.0.0.1:50051"
# The seconds that a lease lasts without a renewal. None means the server's default, of 30.
_LEASE_TTL: float | None = None

FilePath: TypeAlias = str | os.PathLike[str]


class _BaseClient:
    """What both clients share: the connection, and the checks of each call's arguments."""

    def __init__(
        self,
        server: str | None = None,
        *,
        token: str | None = None,
        tls_ca: FilePath | None = None,
        tls_cert: FilePath | None = None,
        tls_key: FilePath | None = None,
        tls_server_name: str | None = None,
    ) -> None:
        """Creates a client, which connects on its first call.

        `server` is "HOST:PORT" or "https://HOST:PORT". It defaults to PACELINE_SERVER, or else to
        "127.0.0.1:50051", and `token` defaults to PACELINE_TOKEN. `tls_ca`, `tls_cert` and
        `tls_key` are paths of PEM files. Any TLS setting turns TLS on.
        """
        if server is None:
            server = os.environ.get("PACELINE_SERVER") or _DEFAULT_SERVER
        identity = None
        if tls_cert is not None and tls_key is not None:
            identity = _read_pem(tls_cert, "tls_cert"), _read_pem(tls_key, "tls_key")
        elif tls_cert is not None or tls_key is not None:
            raise ValueError("tls_cert and tls_key go together: pass both or neither")
        ca = None if tls_ca is None else _read_pem(tls_ca, "tls_ca")
        self._connection = Connection(
            server, _token(token), ca, identity, tls_server_name, _LEASE_TTL
        )

    @classmethod
    def embedded(cls, config: FilePath | None = None, *, token: str | None = None) -> Self:
        """Starts a server inside this process, and returns its only client.

        `config` is the path of a configuration file. If that lists clients, pass one's `token`.
        The limits are not shared with other processes, so a forked child cannot use the client.
        """
        return cls._on(Connection.embedded(config, _token(token)))

    @classmethod
    def _on(cls, connection: Connection) -> Self:
        client = cls.__new__(cls)
        client._connection = connection
        return client

    def limit(
        self, *claims: Claim | str, max_wait: Seconds | None = None, priority: int = 0
    ) -> Callable[[Function], Function]:
        """Returns a decorator that acquires the claims for each call, and holds any slots in it.

        It works on `def` and `async def` functions and generators, with either kind of client.
        """
        if not claims or not all(isinstance(claim, Claim | str) for claim in claims):
            raise TypeError('limit() takes claims, as in @client.limit(Claim("key", "10/second"))')
        max_wait, priority = _max_wait(max_wait), whole(priority, "priority", INT32)
        blocking, awaiting = Client._on(self._connection), AsyncClient._on(self._connection)
        return lambda function: limited(
            function,
            lambda: blocking.acquire(*claims, max_wait=max_wait, priority=priority),
            lambda: awaiting.acquire(*claims, max_wait=max_wait, priority=priority),
        )

    def _try_consume(self, claims: tuple[Claim | str, ...], priority: int) -> Operation[Outcome]:
        return self._connection.try_consume(claims, whole(priority, "priority", INT32))

    def _acquire(
        self, claims: tuple[Claim | str, ...], max_wait: Seconds | None, priority: int
    ) -> Operation[Outcome]:
        priority = whole(priority, "priority", INT32)
        return self._connection.acquire(claims, _max_wait(max_wait), priority)

    def _adjust(
        self,
        key: str,
        tokens: int,
        limit: Limit | None,
        at_most: int | None,
        resets_after: Seconds | None,
    ) -> "Operation[list[_BucketFields]]":
        return self._connection.adjust(
            key,
            whole(tokens, "tokens", INT64),
            encode_limit(limit),
            None if at_most is None else whole(at_most, "at_most"),
            None if resets_after is None else _arguments.seconds(resets_after, "resets_after"),
        )

    def _pause(self, key: str, seconds: Seconds, limit: Limit | None) -> Operation[float]:
        seconds = _arguments.seconds(seconds, "seconds")
        return self._connection.pause(key, seconds, encode_limit(limit))


class Client(_BaseClient, RemoteMaps, StoredJobs):
    """A client whose calls block. Threads can share it, and it reconnects after a fork."""

    def try_consume(self, *claims: Claim | str, priority: int = 0) -> Decision:
        """Takes the tokens of all the claims if they are available now, or else takes none.

        The call goes ahead only of waiters with a lower `priority`.
        """
        return Decision(self._try_consume(claims, priority).wait(), True)

    def acquire(
        self, *claims: Claim | str, max_wait: Seconds | None = None, priority: int = 0
    ) -> Permit:
        """Waits in line for the tokens of all the claims. A higher `priority` is served first.

        It raises `RateLimited` after `max_wait`, or at once if the tokens cannot come in time.
        """
        return Permit(self._acquire(claims, max_wait, priority).wait(), True)

    def adjust(
        self,
        key: str,
        tokens: int = 0,
        *,
        limit: Limit | None = None,
        at_most: int | None = None,
        resets_after: Seconds | None = None,
    ) -> BucketState:
        """Corrects a balance. Positive `tokens` are refunded, and negative ones are taken.

        `at_most` then lowers the balance to what an upstream says is left. With it, `resets_after`
        moves the end of a fixed window to the end of the upstream's.
        """
        return bucket_state(self._adjust(key, tokens, limit, at_most, resets_after).wait()[0])

    def pause(self, key: str, seconds: Seconds, *, limit: Limit | None = None) -> float:
        """Pauses a bucket for every caller. Returns the seconds until its latest pause ends."""
        return self._pause(key, seconds, limit).wait()

    def close(self) -> None:
        """Releases the client's slots, fails its calls in progress, and disconnects."""
        self._connection.close().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient(_BaseClient, AsyncRemoteMaps, AsyncStoredJobs):
    """`Client` for asyncio. Any number of event loops can use it, together or in turn."""

    async def try_consume(self, *claims: Claim | str, priority: int = 0) -> Decision:
        """As `Client.try_consume`. Concurrent calls share round trips to the server."""
        return Decision(await _bridge.run(self._try_consume(claims, priority)), False)

    def acquire(
        self, *claims: Claim | str, max_wait: Seconds | None = None, priority: int = 0
    ) -> PendingPermit:
        """As `Client.acquire`, with `await` or `async with`. A cancelled call leaves the line."""

        async def acquire() -> Permit:
            return Permit(await _bridge.run(self._acquire(claims, max_wait, priority)), False)

        return PendingPermit(acquire())

    async def adjust(
        self,
        key: str,
        tokens: int = 0,
        *,
        limit: Limit | None = None,
        at_most: int | None = None,
        resets_after: Seconds | None = None,
    ) -> BucketState:
        """As `Client.adjust`."""
        buckets = await _bridge.run(self._adjust(key, tokens, limit, at_most, resets_after))
        return bucket_state(buckets[0])

    async def pause(self, key: str, seconds: Seconds, *, limit: Limit | None = None) -> float:
        """As `Client.pause`."""
        return await _bridge.run(self._pause(key, seconds, limit))

    async def close(self) -> None:
        """As `Client.close`."""
        await _bridge.run(self._connection.close())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def as_sync(client: Client | AsyncClient) -> Client:
    """Returns a `Client` on the same connection."""
    return client if isinstance(client, Client) else Client._on(_connection_of(client))


def as_async(client: Client | AsyncClient) -> AsyncClient:
    """Returns an `AsyncClient` on the same connection."""
    return client if isinstance(client, AsyncClient) else AsyncClient._on(_connection_of(client))


def _connection_of(client: object) -> Connection:
    if not isinstance(client, _BaseClient):
        raise TypeError(f"client must be a Client or an AsyncClient, not {type(client).__name__}")
    return client._connection


def _token(token: str | None) -> str:
    return os.environ.get("PACELINE_TOKEN", "") if token is None else token


def _max_wait(max_wait: Seconds | None) -> float | None:
    if max_wait is None or max_wait == math.inf:
        return None
    return _arguments.seconds(max_wait, "max_wait")


def _read_pem(path: FilePath, name: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        # The path is left out, in case it is the text of a private key.
        raise ValueError(
            f"cannot read {name} ({error.strerror}): pass the path of a PEM file"
        ) from None
