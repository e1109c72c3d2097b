import json
import os
import ssl
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Unpack, cast
from urllib.parse import quote, urlencode

from ._cookie import is_token
from ._embedded import Embedded
from ._errors import Error, TooLarge, Unavailable, error_for
from ._replies import Account, AppSession, Confirmed, Connection, NewPass, Pass, PassOptions, Token, UserSession
from ._transport import Replicas, Transport

EmbeddedOption = bool | Literal["memory"]
ConfigOption = str | os.PathLike[str] | None
_Secrets = str | bytes | Sequence[str | bytes] | None
# An id that is not text counts as its str(), as it does in a session.
_User = str | int

# The server hangs up on a larger body, which would look like an outage.
_LARGEST_BODY = 1 << 20


class Client:
    """The private API. It is safe for many threads, and does nothing until its first call.

    url is http://…, https://… or unix:/PATH, and by default $COATCHECK_URL or http://127.0.0.1:4181.
    Separate several replicas' with commas.
    admin_token is by default $COATCHECK_ADMIN_TOKEN, or what is in $COATCHECK_ADMIN_TOKEN_FILE.

    embedded starts the server as a child of this process instead, with the config file if you name one.
    Its key is $COATCHECK_KEYS, or comes from secret: one, a list with the newest first, or a function that
    returns either. By default that is the secret of this process's middleware. "memory" needs no key.

    Its methods block: in async code, use asyncio.to_thread.
    """

    def __init__(
        self,
        url: str = "",
        admin_token: str = "",
        *,
        timeout: float = 20,
        tls: ssl.SSLContext | None = None,
        embedded: EmbeddedOption = False,
        config: ConfigOption = None,
        secret: _Secrets | Callable[[], _Secrets] = None,
    ) -> None:
        if embedded not in (False, True, "memory"):
            raise ValueError('coatcheck: embedded must be True, False or "memory"')
        if embedded and any((url, admin_token, tls)):
            raise ValueError("coatcheck: an embedded server has no url, admin_token or tls: remove them, or embedded")
        if config and not embedded:
            raise ValueError("coatcheck: config is for an embedded server: add embedded=True, or remove it")
        self._url, self._admin_token, self._timeout, self._tls = url, admin_token, timeout, tls
        self._replicas: Replicas | None = None
        if embedded:
            self._replicas = Replicas([Embedded(embedded == "memory", os.fspath(config or ""), secret, timeout)])

    # Sessions by token, for an app that sets its own cookie.

    def sign_in(
        self,
        user: _User,
        data: Mapping[str, object] | None = None,
        *,
        token: str | None = None,
        unset: Iterable[str] = (),
        idle_seconds: int = 0,
        max_seconds: int = 0,
        until_browser_closes: bool | None = None,
        address: str = "",
        user_agent: str = "",
    ) -> AppSession:
        """Makes a session: a guest's, if user is "". token dies, and a guest's or the same user's data comes along."""
        body = {
            "user": _optional(user),
            "data": dict(data or {}),
            "unset": _keys(unset),
            "idle_seconds": idle_seconds,
            "max_seconds": max_seconds,
            "until_browser_closes": until_browser_closes,
            "address": address,
            "user_agent": user_agent,
        }
        return cast(AppSession, self._call("POST", "/v1/session", body, _naming(token)))

    def read_session(self, token: str | None, *, passive: bool = False) -> AppSession | None:
        """Returns None if the token has no session. It counts as activity, unless it is passive."""
        if not is_token(token):
            return None
        return cast(AppSession | None, self._open({"tokens": [token], "passive": passive}, []))

    def change_session(
        self, token: str, data: Mapping[str, object] | None = None, *, unset: Iterable[str] = (), etag: str = ""
    ) -> AppSession:
        """Sets and removes top-level keys, or raises SessionEnded. It raises Conflict if etag is out of date."""
        headers = _naming(token) | ({"If-Match": etag} if etag else {})
        return cast(AppSession, self._call("PATCH", "/v1/session", _patch(data, unset), headers))

    def renew_session(self, token: str) -> AppSession:
        """Gives the session a new token, and kills the old one."""
        return cast(AppSession, self._call("POST", "/v1/session/renew", None, _naming(token)))

    def sign_out(self, token: str | None) -> None:
        """Ends the token's session, if it has one."""
        self._call("DELETE", "/v1/session", None, _naming(token))

    # A user's sessions.

    def list_sessions(self, user: _User) -> list[UserSession]:
        """The most recently seen comes first."""
        return cast(list[UserSession], self._get(_path(user, "sessions"))["sessions"])

    def read_user_session(self, user: _User, session_id: str) -> UserSession:
        """Returns one session with its data, as an app behind the gateway needs it."""
        return cast(UserSession, self._get(_path(user, "sessions", session_id)))

    def change_user_session(
        self, user: _User, session_id: str, data: Mapping[str, object] | None = None, *, unset: Iterable[str] = ()
    ) -> UserSession:
        """Sets and removes top-level keys of one session's data."""
        return cast(UserSession, self._call("PATCH", _path(user, "sessions", session_id), _patch(data, unset)))

    def revoke_session(self, user: _User, session_id: str) -> bool:
        """Ends one of a user's sessions. Returns False if they have none with that id."""
        return self._revoke(_path(user, "sessions", session_id))

    def revoke_sessions(self, user: _User) -> None:
        """Ends all of a user's sessions, on every device."""
        self._call("DELETE", _path(user, "sessions"))

    # Passes, with which a job acts as a session's user.

    def create_pass(
        self, user: _User, session_id: str, routes: Iterable[str], **options: Unpack[PassOptions]
    ) -> NewPass:
        """Makes a pass for the token or mcp routes with these paths. It ends with the session."""
        body: dict[str, Any] = {"routes": routes, **options}
        for name, convert in (("routes", _keys), ("methods", _keys), ("tools", _keys), ("accounts", dict)):
            if body.get(name) is not None:
                body[name] = convert(body[name])
        return cast(NewPass, self._call("POST", _path(user, "sessions", session_id, "passes"), body))

    def list_passes(self, user: _User, session_id: str) -> list[Pass]:
        return cast(list[Pass], self._get(_path(user, "sessions", session_id, "passes"))["passes"])

    def revoke_pass(self, user: _User, session_id: str, pass_id: str) -> bool:
        """Ends one pass. Returns False if there is none with that id, as when its session has ended."""
        return self._revoke(_path(user, "sessions", session_id, "passes", pass_id))

    # Connections: tokens that belong to a user, and outlive their sessions.
    # account is the label of one of the user's accounts at the provider. None is their usual one.

    def store_connection(
        self,
        user: _User,
        provider: str,
        reply: Mapping[str, object],
        *,
        account: str | None = None,
        **owner: Unpack[Account],
    ) -> None:
        """Stores the provider's token reply, as your OAuth library gave it. Nothing else may refresh it."""
        self._call("PUT", for_account(_path(user, "tokens", provider), account), {"reply": dict(reply), **owner})

    def change_connection(
        self,
        user: _User,
        provider: str,
        reply: Mapping[str, object] | None = None,
        *,
        account: str | None = None,
        **owner: Unpack[Account],
    ) -> None:
        """Changes only what is given."""
        body = {"reply": reply and dict(reply), **owner}
        self._call("PATCH", for_account(_path(user, "tokens", provider), account), body)

    def link(
        self, user: _User, provider: str, return_to: str = "", *, scopes: Iterable[str] = (), account: str | None = None
    ) -> str:
        """Returns a consent link. Its one-time code goes to return_to, or is shown to the user."""
        body = {"user": _optional(user), "provider": provider, "return_to": return_to, "scopes": _keys(scopes)}
        return str(self._call("POST", for_account("/v1/connect", account), body)["url"])

    def confirm(self, user: _User, code: str) -> Confirmed:
        """Stores the connection. user must be who brought the code, by your own login."""
        body = {"user": _optional(user), "code": code}
        return cast(Confirmed, self._call("POST", "/v1/connect/confirm", body))

    def list_connections(self, user: _User) -> list[Connection]:
        return cast(list[Connection], self._get(_path(user, "tokens"))["connections"])

    def disconnect(self, user: _User, provider: str, *, account: str | None = None) -> None:
        """Removes the connection, and has the provider revoke it."""
        self._call("DELETE", for_account(_path(user, "tokens", provider), account))

    def token(self, user: _User, provider: str, *, rejected: str = "", account: str | None = None) -> str:
        """Returns a fresh access token, or raises MustConnect. rejected is one that the API has just refused."""
        return self.token_details(user, provider, rejected=rejected, account=account)["access_token"]

    def token_details(self, user: _User, provider: str, *, rejected: str = "", account: str | None = None) -> Token:
        """Is token, with its expiry, scopes and account."""
        path = _path(user, "tokens", provider)
        if rejected:
            return cast(Token, self._call("POST", for_account(path + "/refresh", account), {"rejected": rejected}))
        return cast(Token, self._get(for_account(path, account)))

    # The calls.

    def _revoke(self, path: str) -> bool:
        try:
            self._call("DELETE", path)
        except Error as e:
            if e.code not in ("no_such_session", "no_such_pass"):
                raise
            return False
        return True

    def _open(self, visit: Mapping[str, object], trusted_origins: list[str]) -> Mapping[str, Any] | None:
        body = {"visits": [visit], "trusted_origins": trusted_origins}
        line = self._call("POST", "/v1/session/open", body, only_reads=True)
        if problem := line.get("problem"):
            raise error_for(problem)
        return line.get("session")

    def _get(self, path: str) -> Mapping[str, Any]:
        return self._call("GET", path, only_reads=True)

    def _find_replicas(self) -> Replicas:
        urls = self._url or os.environ.get("COATCHECK_URL") or "http://127.0.0.1:4181"
        token = (self._admin_token or _admin_token_from_environment()).strip()
        if not token:
            raise Error(
                "not_configured",
                "there is no admin token: set COATCHECK_ADMIN_TOKEN or COATCHECK_ADMIN_TOKEN_FILE to the server's, "
                'or pass embedded=True to run the server inside the app (embedded="memory" in tests)',
            )
        if not (token.isascii() and token.isprintable()):
            raise Error("not_configured", "the admin token has a line break or a character that is not ASCII")
        return Replicas([Transport(url.strip(), token, self._timeout, self._tls) for url in urls.split(",")])

    def _call(
        self,
        method: str,
        path: str,
        body: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        only_reads: bool = False,
    ) -> Mapping[str, Any]:
        content = None if body is None else _encode(body)
        self._replicas = self._replicas or self._find_replicas()
        response = self._replicas.send(method, path, headers or {}, content, only_reads)
        if response.status == 204:
            return {}
        try:
            fields = json.loads(response.body)
        except ValueError:
            fields = None
        failed = response.status >= 300
        wrong_address = "COATCHECK_URL must name the --admin-listen of a server as new as this client"
        if not isinstance(fields, dict) or failed != ("error" in fields):
            raise Unavailable(f"the answer, with status {response.status}, is not coatcheck's: {wrong_address}")
        if not failed:
            return fields
        if response.status == 401:
            fields["message"] = "the admin token is not accepted: give app and server the same COATCHECK_ADMIN_TOKEN"
        elif fields["error"] == "not_found":
            fields["message"] = f"{fields.get('message')}: {wrong_address}"
        elif fields["error"] == "unknown_provider":
            fields["message"] += ": list it under providers in the server's config file (config=, if it is embedded)"
        elif response.status in (502, 503, 504):
            raise Unavailable(fields.get("message", ""), response.headers.get("Retry-After", ""))
        raise error_for(fields)


def for_account(path: str, account: str | None) -> str:
    return path if account is None else f"{path}?{urlencode({'account': account})}"


def _encode(body: Mapping[str, object]) -> bytes:
    text = json.dumps(body, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    content = text.encode(errors="backslashreplace")  # which spells a lone surrogate as JSON does
    if len(content) > _LARGEST_BODY:
        raise TooLarge("too_large", f"the change is {len(content)} bytes, which is more than a session holds")
    return content


def _admin_token_from_environment() -> str:
    token, file = os.environ.get("COATCHECK_ADMIN_TOKEN", ""), os.environ.get("COATCHECK_ADMIN_TOKEN_FILE")
    if not file:
        return token
    if token:
        raise Error("not_configured", "set COATCHECK_ADMIN_TOKEN or COATCHECK_ADMIN_TOKEN_FILE, and not both")
    try:
        return Path(file).read_text("latin-1")
    except OSError as e:
        raise Error("not_configured", f"cannot read COATCHECK_ADMIN_TOKEN_FILE: {e.strerror}") from None


def _naming(token: str | None) -> dict[str, str]:
    """A browser may send anything as its cookie. What cannot be a token has no session."""
    return {"Session-Token": token} if is_token(token) else {}


def _patch(data: Mapping[str, object] | None, unset: Iterable[str]) -> dict[str, object]:
    return {"set": dict(data or {}), "unset": _keys(unset)}


def _keys(keys: Iterable[str]) -> list[str]:
    return [keys] if isinstance(keys, str) else list(keys)


def _optional(user: _User | None) -> str:
    """None is what session.get gives for a guest, so it is more likely a missed check than a wish for no user."""
    if user is None:
        raise ValueError('coatcheck: the user\'s id is None: if you mean no user, pass ""')
    return str(user)


def _path(user: _User | None, *rest: str | None) -> str:
    segments = ["" if segment is None else str(segment) for segment in (user, *rest)]
    if not all(segments):
        raise ValueError("coatcheck: the provider's name, or the id of the user, session or pass, is empty")
    # Dots too, or a user called ".." would name another path.
    return "/v1/users/" + "/".join(quote(segment, safe="").replace(".", "%2E") for segment in segments)
