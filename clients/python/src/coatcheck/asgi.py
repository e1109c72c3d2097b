"""Keeps request.session in coatcheck, for Starlette, FastAPI and other ASGI apps on asyncio."""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar, Unpack, overload

from . import _session
from ._client import Client, ConfigOption, EmbeddedOption
from ._cookie import Cookie
from ._data import Data, Values
from ._errors import Refusal
from ._replies import NewPass, PassOptions
from ._session import Lifetime, Visit, log
from ._settings import Settings, UserOption

__all__ = ["Session", "SessionMiddleware", "client_of", "session_of"]

# As Starlette has them: what a scope or a message holds depends on its type.
Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

_Change = Callable[[Data], object]
_T = TypeVar("_T")

_STARLETTE_MAX_AGE = 14 * 24 * 3600
# What a scope has as its server under Starlette's TestClient, and under httpx as FastAPI's manual sets it up.
# A real server puts its socket's address there, whatever the Host header says.
_TEST_SERVERS = ("testserver", "test")


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Our own, so that slow calls to coatcheck and the app's blocking work do not wait for each other.

    Each process needs its own, since a fork copies no threads.
    """
    return ThreadPoolExecutor(64, "coatcheck")


def _in_thread(call: Callable[[], _T]) -> Awaitable[_T]:
    return asyncio.get_running_loop().run_in_executor(_threads(os.getpid()), call)


def _is_async() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class Session(_session.Session):
    _default_lifetime = Lifetime()

    def _lifetime(self) -> Lifetime:
        return self._default_lifetime

    def mark_accessed(self) -> None:
        self.accessed = True

    def mark_modified(self) -> None:
        self.accessed = self.modified = True

    @overload  # type: ignore[override]  # it takes a function besides what dict.update takes
    def update(self, change: _Change, /) -> Awaitable[None]: ...
    @overload
    def update(self, change: Values = (), /, **values: object) -> None: ...
    def update(self, change: _Change | Values = (), /, **values: object) -> Awaitable[None] | None:
        """Given a function, stores its change to the newest data exactly once. Otherwise it is dict.update.

        Await it in an async def; in a plain def it blocks.
        The function may run several times, in another thread, so it must change nothing but its argument.
        """
        if not callable(change):
            self._assign(change, values)
            return None
        if _is_async():
            return _in_thread(lambda: self._update(change))
        self._update(change)
        return None

    async def fresh_token(self, provider: str, *, rejected: str = "", account: str | None = None) -> str:
        """Returns an access token: the session's own, or else that of the user's connection.

        rejected is one that the API has just refused. It raises NotSignedIn or MustConnect if there is none.
        """
        return await _in_thread(lambda: self._fresh_token(provider, rejected, account))

    async def create_pass(self, routes: Iterable[str], **options: Unpack[PassOptions]) -> NewPass:
        """Makes a pass, with which a job acts as this session's user until it ends. It may raise NotSignedIn."""
        return await _in_thread(lambda: self._create_pass(routes, options))

    async def save(self) -> None:
        """Stores changes now. Only a WebSocket, or a response that has begun, needs this."""
        await _in_thread(self._save)


def session_of(request: Mapping[str, object]) -> Session:
    """Returns request.session, with its type. It takes a request, a WebSocket or a scope."""
    session = request.get("session")
    if not isinstance(session, Session):
        raise RuntimeError("coatcheck: this request has not passed coatcheck's SessionMiddleware")
    return session


def client_of(request: Mapping[str, object]) -> Client:
    """Returns the client that the request's session uses."""
    return session_of(request)._settings.client


class SessionMiddleware:
    """Replaces Starlette's SessionMiddleware.

    It takes Starlette's arguments. The cookie is Secure unless https_only is False.

    embedded runs the server as the app's child, with secret_key as its key and config as its config file.
    secret_key may be a list, with the newest first. Nothing else needs it.
    user finds the signed-in user's id in the data; False says that there are no logins.
    trusted_origins may send unsafe requests with the cookie. Under the keys in last_wins, overlapping changes
    are no conflict. adopt sends the browser's cookies to coatcheck, for it to find an old system's session.
    """

    def __init__(
        self,
        app: App,
        secret_key: object = None,
        session_cookie: str | None = None,
        max_age: int | None = _STARLETTE_MAX_AGE,
        path: str | None = None,
        same_site: str | None = None,
        https_only: bool | None = None,
        domain: str | None = None,
        *,
        client: Client | None = None,
        embedded: EmbeddedOption = False,
        config: ConfigOption = None,
        cookie: Cookie | None = None,
        user: UserOption = None,
        adopt: bool = False,
        trusted_origins: Iterable[str] = (),
        last_wins: Iterable[str] = (),
    ) -> None:
        if isinstance(secret_key, Client):
            raise TypeError("coatcheck: pass the client by name, as client=")
        if max_age is not None and max_age <= 0:
            raise ValueError("coatcheck: max_age must be positive, or None for a cookie that ends with the browser")
        attributes: dict[str, Any] = {
            "name": session_cookie,
            "path": path,
            "same_site": same_site and same_site.title(),
            "insecure": None if https_only is None else not https_only,
            "domain": domain,
        }
        given = {name: value for name, value in attributes.items() if value is not None}
        if cookie and given:
            raise ValueError("coatcheck: give either cookie=, or Starlette's arguments for the cookie")
        self._app = app
        self._cookie = replace(cookie or Cookie(), **given)
        # A test client keeps no Secure cookie over plain HTTP, and says nothing.
        insecure = replace(self._cookie, insecure=True, same_site="Lax", partitioned=False)
        self._test_cookie = self._cookie if https_only or self._cookie.insecure else insecure
        self._lifetime = Lifetime(max_age, "write") if max_age else Lifetime()
        self._settings = Settings(lambda: secret_key, client, embedded, config, user, adopt, trusted_origins, last_wins)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] not in ("http", "websocket"):
            await self._app(scope, receive, send)
            return
        visit = _visit(scope)
        is_plain_test = not visit.https and (scope.get("server") or [""])[0] in _TEST_SERVERS
        cookie = self._test_cookie if is_plain_test else self._cookie
        session = scope["session"] = Session(self._settings, cookie, json, visit)
        session._default_lifetime = self._lifetime
        response = _Response(scope, session, send)
        try:
            if cookies := _header(scope, b"cookie"):
                await _in_thread(lambda: session._load(cookies))
            await self._app(scope, receive, response.send)
        except Refusal as e:
            if response.begun:
                raise
            await response.refuse(e)
        except Exception:
            # A failed request's changes are dropped, but its logout stands.
            await _in_thread(session._keep_logout)
            raise


class _Response:
    """Saves the session before the response's headers go."""

    def __init__(self, scope: Scope, session: Session, send: Send) -> None:
        self._is_websocket = scope["type"] == "websocket"
        self._session = session
        self._send = send
        self._refused = False
        self.begun = False

    async def send(self, message: Message) -> None:
        if message["type"] in ("http.response.start", "websocket.accept"):
            try:
                await _in_thread(self._session._finish)
            except Refusal as e:
                # The app's answer would claim a change that was not stored.
                await self.refuse(e)
                return
            self.begun = True
            headers = [(name.decode("latin-1"), value.decode("latin-1")) for name, value in message.get("headers", ())]
            message = {**message, "headers": _encode(self._session._add_headers(headers))}
        if not self._refused:
            await self._send(message)

    async def refuse(self, e: Refusal) -> None:
        log.warning("%s", e)
        self.begun = self._refused = True
        if self._is_websocket:
            try_again_later, policy_violation = 1013, 1008
            code = try_again_later if e.retry_after else policy_violation
            await self._send({"type": "websocket.close", "code": code})
            return
        headers = _encode(self._session._refusal_headers(e))
        await self._send({"type": "http.response.start", "status": e.status, "headers": headers})
        await self._send({"type": "http.response.body", "body": e.text.encode()})


def _visit(scope: Scope) -> Visit:
    return Visit(
        method=scope.get("method", "GET"),
        host=_header(scope, b"host"),
        origin=_header(scope, b"origin"),
        fetch_site=_header(scope, b"sec-fetch-site"),
        address=(scope.get("client") or [""])[0],
        user_agent=_header(scope, b"user-agent"),
        https=scope.get("scheme") in ("https", "wss"),
        websocket=scope["type"] == "websocket",
    )


def _header(scope: Scope, name: bytes) -> str:
    # HTTP/2 may bring each cookie in a header of its own.
    return "; ".join(value.decode("latin-1") for key, value in scope["headers"] if key == name)


def _encode(headers: Iterable[tuple[str, str]]) -> list[tuple[bytes, bytes]]:
    return [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]
