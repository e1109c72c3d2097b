"""HTTP to the private listener, over connections that are kept open."""

import http.client
import os
import random
import socket
import ssl
import time
import weakref
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import urlsplit

from ._errors import Unavailable

_CONNECT_SECONDS = 3
_MOST_IDLE = 64
# Shorter than the time after which servers and load balancers close an idle connection.
_IDLE_SECONDS = 30
# Long enough for a server to restart.
_RETRY_SECONDS = 1.5
_RETRY_PAUSE = 0.05

# Each connection has the process that opened it, and the time of its last use.
_Idle = deque[tuple[http.client.HTTPConnection, int, float]]


class NotSent(Unavailable):
    """No connection was made, so another replica may be asked."""


@dataclass(frozen=True)
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes


class _UnixConnection(http.client.HTTPConnection):
    def __init__(self, path: str, timeout: float) -> None:
        super().__init__("localhost", timeout=timeout)
        self._path = path

    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self._path)


def _close_all(idle: _Idle) -> None:
    while idle:
        idle.pop()[0].close()


class Transport:
    """Safe for many threads, and across a fork. It follows no redirect and uses no proxy."""

    def __init__(self, url: str, admin_token: str, timeout: float, tls: ssl.SSLContext | None) -> None:
        self._url = urlsplit(url)
        is_web = self._url.scheme in ("http", "https") and self._url.hostname and "@" not in self._url.netloc
        is_socket = self._url.scheme == "unix" and self._url.path
        if not (is_web or is_socket):
            raise ValueError("coatcheck: the URL must be like http://127.0.0.1:4181, https://HOST or unix:/PATH")
        self._prefix = "" if is_socket else self._url.path.rstrip("/")
        self._name = self._url.netloc or self._url.path
        self._headers = {"Authorization": "Bearer " + admin_token, "Content-Type": "application/json"}
        self._timeout = timeout
        self._tls = tls
        self._idle: _Idle = deque()
        weakref.finalize(self, _close_all, self._idle)

    def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes | None) -> Response:
        """Sends once: a request whose answer was lost may have taken effect."""
        connection = self._reuse() or self._connect()
        try:
            connection.request(method, self._prefix + path, body, {**self._headers, **headers})
            answer = connection.getresponse()
            response = Response(answer.status, answer.headers, answer.read())
        except (OSError, http.client.HTTPException) as e:
            connection.close()
            raise Unavailable(f"no answer from {self._name}: {e}") from e
        if len(self._idle) < _MOST_IDLE:
            self._idle.append((connection, os.getpid(), time.monotonic()))
        else:
            connection.close()
        return response

    def _reuse(self) -> http.client.HTTPConnection | None:
        while True:
            try:
                connection, pid, used = self._idle.pop()
            except IndexError:
                return None
            if pid == os.getpid() and time.monotonic() - used < _IDLE_SECONDS and self._is_open(connection):
                return connection
            connection.close()

    def _is_open(self, connection: http.client.HTTPConnection) -> bool:
        """An idle connection has nothing to read, unless the server has closed it."""
        if connection.sock is None:
            return False
        connection.sock.setblocking(False)
        try:
            connection.sock.recv(1)
        except (BlockingIOError, ssl.SSLWantReadError):
            connection.sock.settimeout(self._timeout)
            return True
        except OSError:
            pass
        return False

    def _connect(self) -> http.client.HTTPConnection:
        connection: http.client.HTTPConnection
        if self._url.scheme == "unix":
            connection = _UnixConnection(self._url.path, _CONNECT_SECONDS)
        elif self._url.scheme == "https":
            connection = http.client.HTTPSConnection(self._url.netloc, timeout=_CONNECT_SECONDS, context=self._tls)
        else:
            connection = http.client.HTTPConnection(self._url.netloc, timeout=_CONNECT_SECONDS)
        try:
            connection.connect()
        except OSError as e:
            connection.close()
            raise NotSent(f"cannot connect to {self._name}: {e}") from e
        connection.sock.settimeout(self._timeout)
        return connection


class Server(Protocol):
    def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes | None) -> Response: ...


class Replicas:
    """Uses one replica until it fails, and then the next. Each client starts at a random one."""

    def __init__(self, servers: Sequence[Server]) -> None:
        self._all = servers
        self._current = random.randrange(len(self._all))

    def send(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes | None, only_reads: bool
    ) -> Response:
        """Tries a read, or a call that was never sent, at every replica, and then again for a moment."""
        index, untried = self._current, len(self._all)
        deadline = time.monotonic() + _RETRY_SECONDS
        while True:
            try:
                return self._all[index].send(method, path, headers, body)
            except Unavailable as e:
                index = self._current = (index + 1) % len(self._all)
                if not (only_reads or isinstance(e, NotSent)):
                    raise
                untried -= 1
                if untried > 0:
                    continue
                if time.monotonic() >= deadline:
                    raise
                time.sleep(_RETRY_PAUSE)
