"""A server that is this process's child. It ends when its standard input closes, so we hold the only other end."""

import atexit
import json
import os
import selectors
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from ._errors import Error, Unavailable
from ._transport import Response, Transport

_START_SECONDS = 60
# Long enough for a refresh that is under way.
_STOP_SECONDS = 30
# How long a failure to start is repeated without another try.
_FAILURE_SECONDS = 1


@dataclass(frozen=True)
class _Address:
    socket: str
    token: str


class _Child:
    """Its methods need _lock."""

    def __init__(self, memory: bool, config: str, secrets: tuple[str, ...]) -> None:
        self._arguments = ["embed", "--config", config] if config else ["embed"]
        self._greeting = json.dumps({"secrets": secrets, "memory": memory}).encode() + b"\n"
        # The first child's folder and environment. A later one must find the same store, even if the app has moved.
        self._place: tuple[str, dict[str, str]] | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._parent = 0
        self._address: _Address | None = None
        self._failure, self._failed_until = "", 0.0

    def address(self) -> _Address:
        """Starts the child, unless it is running."""
        if self._parent != os.getpid():
            self.disown()  # a server that forks in C, as uWSGI does, runs no hooks
        if self._process and self._process.poll() is not None:
            self.stop()
        if self._address:
            return self._address
        if time.monotonic() < self._failed_until:
            raise Error("embedded", self._failure)
        try:
            self._address = self._start()
        except (OSError, ValueError) as e:
            self._failure = f"the embedded server did not start: {e}"
            self._failed_until = time.monotonic() + _FAILURE_SECONDS
            raise Error("embedded", self._failure) from None
        finally:
            if not self._address:
                self.stop(patience=1)
        return self._address

    def _start(self) -> _Address:
        self._parent = os.getpid()
        folder, environment = self._place or (os.getcwd(), dict(os.environ))
        self._process = subprocess.Popen(
            [_find_binary(), *self._arguments],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=environment,
            start_new_session=True,  # so that Ctrl-C reaches only the app, which may have requests to finish
        )
        with suppress(BrokenPipeError):  # its answer, or the lack of one, says more
            cast(IO[bytes], self._process.stdin).write(self._greeting)
        with cast(IO[bytes], self._process.stdout) as output, selectors.DefaultSelector() as selector:
            selector.register(output, selectors.EVENT_READ)
            if not selector.select(_START_SECONDS):
                raise Unavailable(f"the embedded server did not start within {_START_SECONDS} seconds")
            line = output.readline()
        if not line.startswith(b"{"):
            raise ValueError("see its standard error. COATCHECK_BINARY must name a coatcheck as new as this package")
        answer = json.loads(line)
        if "error" in answer:
            raise ValueError(answer["error"])
        self._place = folder, environment
        return _Address(answer["socket"], answer["token"])

    def stop(self, patience: float = _STOP_SECONDS) -> None:
        process, address = self._process, self._address
        self.disown()
        if process is None or self._parent != os.getpid():
            return
        try:
            process.wait(patience)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
        if address:
            with suppress(OSError):  # a child that ended in peace has removed them
                os.unlink(address.socket)
                os.rmdir(os.path.dirname(address.socket))

    def disown(self) -> None:
        """Closes our end of the pipe. In a forked copy of the parent, that leaves the child to the parent."""
        if self._process:
            cast(IO[bytes], self._process.stdin).close()
            self._process.poll()  # in such a copy, this tells Popen that there is nothing to wait for
        self._process = self._address = None


def _find_binary() -> str:
    if os.name == "nt":
        raise ValueError("it needs Unix sockets, which Python lacks on Windows: run coatcheck serve, or use WSL")
    if named := os.environ.get("COATCHECK_BINARY"):
        if not shutil.which(named):
            raise ValueError(f"COATCHECK_BINARY names {named}, which is not a program that can be run")
        return named
    carried = Path(__file__).with_name("bin") / "coatcheck"
    if not carried.exists():
        raise ValueError("this package has no binary: install the wheel for your platform, or set COATCHECK_BINARY")
    return str(carried)


# The lock is held across a fork, so that no copy of the process has a pipe that it does not know of.
# It is re-entrant since gevent's Popen forks.
_lock = threading.RLock()
_children: dict[tuple[bool, str, tuple[str, ...]], _Child] = {}
# For each config file, the app's secret: a client that was given none uses it too.
_app_secrets: dict[str, object] = {}


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    for child in _children.values():
        child.disown()


@atexit.register
def _stop_all() -> None:
    """Waits for the children, since a container would kill them as soon as we have gone."""
    with _lock:
        for child in _children.values():
            child.stop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_after_fork
    )


class Embedded:
    """Sends to the child that all of this process's clients with the same settings share."""

    def __init__(self, memory: bool, config: str, secret: object, timeout: float) -> None:
        self._memory, self._secret, self._timeout = memory, secret, timeout
        self._config = config and os.path.abspath(config)
        self._child: _Child | None = None
        self._transport: tuple[_Address, Transport] | None = None
        if secret and not memory:
            _app_secrets[self._config] = secret

    def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes | None) -> Response:
        with _lock:
            child = self._child or self._find_child()
            address = child.address()
            self._child = child
            if self._transport is None or self._transport[0] != address:
                self._transport = address, Transport("unix:" + address.socket, address.token, self._timeout, None)
            transport = self._transport[1]
        return transport.send(method, path, headers, body)

    def _find_child(self) -> _Child:
        secrets = () if self._memory else _as_texts(self._secret or _app_secrets.get(self._config))
        settings = self._memory, self._config, secrets
        if settings not in _children:
            _children[settings] = _Child(*settings)
        return _children[settings]


def _as_texts(secret: object) -> tuple[str, ...]:
    if callable(secret):
        secret = cast(Callable[[], object], secret)()
    secrets = secret if isinstance(secret, list | tuple) else [secret]
    return tuple(_as_text(each or "") for each in secrets)


def _as_text(secret: object) -> str:
    if not isinstance(secret, bytes):
        return str(secret)
    try:
        return secret.decode()
    except UnicodeDecodeError:
        return secret.hex()
