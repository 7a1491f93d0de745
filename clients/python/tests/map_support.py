"""Helpers for the tests of maps and workers."""

import contextlib
import socket
import threading


class Gauge:
    """Counts the `with` blocks that are open at once."""

    def __init__(self):
        self._lock = threading.Lock()
        self.now = self.peak = 0

    def __enter__(self):
        with self._lock:
            self.now += 1
            self.peak = max(self.peak, self.now)

    def __exit__(self, *_):
        with self._lock:
            self.now -= 1


def counting(items, read):
    """Yields the items, and appends each to `read` first."""
    for item in items:
        read.append(item)
        yield item


def assert_paced(started, times, per_second):
    """Asserts that no call came before its token. A busy machine can only make calls later."""
    for number, at in enumerate(sorted(times)):
        assert at - started >= number / per_second - 0.011


class Relay:
    """Forwards TCP connections to a server on loopback, and can lose them."""

    def __init__(self, server_address):
        host, port = server_address.rsplit(":", 1)
        self._server = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.drops_data = False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Breaks the open connections. New ones work."""
        sockets, self._sockets = self._sockets, []
        for one in sockets:
            with one, contextlib.suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
        self.drops_data = False

    def close(self):
        self._sockets.append(self._listener)
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                pair = self._listener.accept()[0], socket.create_connection(self._server)
                self._sockets += pair
                for ends in (pair, pair[::-1]):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not self.drops_data:
                    target.sendall(data)
