"""A provider that answers 429 to any call over its quota. It knows nothing of paceline."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Quota:
    """A quota of `count` calls: in any second, in each second of the clock, or at once."""

    def __init__(self, kind: str, count: int) -> None:
        self.kind, self.count = kind, count
        self.call_seconds = 0.25 if kind == "concurrent" else 0.0
        self.accepted = 0
        self.refused = 0
        self.callers: set[str] = set()
        self._lock = threading.Lock()
        # When each call that counts against the quota stops counting.
        self._expiries: list[float] = []

    @property
    def calls_per_second(self) -> float:
        """Returns the whole allowance."""
        return self.count / (self.call_seconds or 1)

    def admit(self, caller: str) -> bool:
        with self._lock:
            now = time.time()
            self._expiries = [expiry for expiry in self._expiries if expiry > now]
            if len(self._expiries) >= self.count:
                self.refused += 1
                return False
            expiries = {
                "sliding": now + 1,
                "calendar": now // 1 + 1,
                "concurrent": now + self.call_seconds,
            }
            self._expiries.append(expiries[self.kind])
            self.accepted += 1
            self.callers.add(caller)
            return True


@contextmanager
def provider(quota: Quota) -> Iterator[int]:
    """Serves on loopback until the block ends, and yields the port. A path names its caller."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            is_admitted = quota.admit(self.path)
            time.sleep(quota.call_seconds * is_admitted)
            self.send_response_only(HTTPStatus.OK if is_admitted else HTTPStatus.TOO_MANY_REQUESTS)
            self.send_header("content-length", "0")
            self.end_headers()

        def handle(self) -> None:
            # Callers are killed in the middle of their calls.
            with suppress(ConnectionError):
                super().handle()

    class Server(ThreadingHTTPServer):
        # All callers' threads connect at once.
        request_queue_size = 64

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
