"""Keeps flask.session in coatcheck."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from time import time
from typing import Any, Unpack, cast

import flask
from flask.sessions import SessionInterface, SessionMixin, session_json_serializer
from werkzeug.datastructures import MultiDict

from . import _session
from ._client import Client, ConfigOption, EmbeddedOption
from ._cookie import Cookie
from ._data import Data, Serializer, Values
from ._errors import Error, Refusal
from ._replies import NewPass, PassOptions
from ._session import Lifetime, Visit, log, positive
from ._settings import Settings, UserOption

__all__ = ["Session", "Sessions", "session"]

# Where our hooks find the session: going through flask.session would mark it as accessed.
_ENVIRON_KEY = "coatcheck.session"
# Flask-Login's key for how long it remembers the user, and its default for that.
_REMEMBER_SECONDS = "_remember_seconds"
_REMEMBER_DURATION = timedelta(days=365)
# Flask-Login takes a restart of the browser to end a sign-in's freshness. A remembered session shows no restart.
_FRESH_UNTIL = "_fresh_until"
_FRESH_SECONDS = 2 * 3600
# Flags that Flask and Flask-Login read and then set, in any request.
_FLAGS = {"_permanent", "_fresh", "_id", _REMEMBER_SECONDS, _FRESH_UNTIL}


class Session(_session.Session, SessionMixin):
    _app: flask.Flask
    _failure: Error | None = None  # why the session could not be read
    _dispatched = False  # whether Flask is serving the request, and so will answer a failure
    _cookies: "MultiDict[str, str] | None" = None  # the request's, as Flask-Login sees them

    def update(  # type: ignore[override]  # it takes a function besides what dict.update takes
        self,
        change: Callable[[Data], object] | Values = (),
        /,
        **values: object,
    ) -> None:
        """Given a function, stores its change to the newest data exactly once. Otherwise it is dict.update.

        The function may run several times, so it must change nothing but its argument.
        """
        if callable(change):
            self._update(change)
        else:
            self._assign(change, values)

    def fresh_token(self, provider: str, *, rejected: str = "", account: str | None = None) -> str:
        """Returns an access token: the session's own, or else that of the user's connection.

        rejected is one that the API has just refused. It raises NotSignedIn or MustConnect if there is none.
        """
        if self._failure:
            raise self._failure
        return self._fresh_token(provider, rejected, account)

    def create_pass(self, routes: Iterable[str], **options: Unpack[PassOptions]) -> NewPass:
        """Makes a pass, with which a job acts as this session's user until it ends. It may raise NotSignedIn."""
        if self._failure:
            raise self._failure
        return self._create_pass(routes, options)

    def __setitem__(self, key: str, value: object) -> None:
        if key != "_remember" or self._cookies is None:
            super().__setitem__(key, value)
        elif value == "set" and "_user_id" in self:
            # Flask-Login's note to itself to send its cookie, which nothing could revoke. The session lasts instead.
            duration = self._app.config.get("REMEMBER_COOKIE_DURATION", _REMEMBER_DURATION)
            self.setdefault(_REMEMBER_SECONDS, duration if isinstance(duration, int) else duration.total_seconds())
        if key in ("_fresh", "_remember") and self._is_remembered_and_fresh():
            self[_FRESH_UNTIL] = int(time()) + _FRESH_SECONDS

    def _is_remembered_and_fresh(self) -> bool:
        data = self._plain()
        return _REMEMBER_SECONDS in data and bool(data.get("_fresh"))

    def _end_freshness(self) -> None:
        if self._is_remembered_and_fresh() and time() > cast(int, self._plain().get(_FRESH_UNTIL, 0)):
            self["_fresh"] = False

    def _hide_remember_cookie(self, request: flask.Request) -> None:
        """Shows Flask-Login a remember cookie only while a remembered session is live, for login_remembered()."""
        name, data = _remember_cookie(self._app), self._plain()
        self._cookies = MultiDict(request.cookies)
        self._cookies.poplist(name)
        is_remembered = _REMEMBER_SECONDS in data and "_user_id" in data
        if is_remembered and self._app.secret_key:
            self._cookies[name] = importlib.import_module("flask_login").encode_cookie(str(data["_user_id"]))
        request.cookies = self._cookies  # type: ignore[assignment]  # we may yet remove that one

    def _start_afresh(self, data: Data) -> None:
        super()._start_afresh(data)
        if self._cookies is not None:
            self._cookies.poplist(_remember_cookie(self._app))

    def _settle(self) -> None:
        # Where no hook runs, as in a Socket.IO event, an outage must not pass for a visitor who is signed out.
        if self._failure and not self._dispatched:
            raise self._failure
        super()._settle()

    def _send(self, body: Data) -> None:
        if self._failure:
            raise self._failure
        # Flask-SocketIO gives an event's request a sid, and throws its response away.
        if flask.has_request_context() and hasattr(flask.request, "sid"):
            self._can_set_cookie = False
        super()._send(body)

    def _lifetime(self) -> Lifetime:
        config, data = self._app.config, self._plain()
        length = self._app.permanent_session_lifetime
        permanent = Lifetime()
        if data.get("_permanent"):
            slides = config["SESSION_REFRESH_EACH_REQUEST"]
            permanent = Lifetime(positive(length.total_seconds()), "request" if slides else "write")
        remembered = data.get(_REMEMBER_SECONDS)
        if isinstance(remembered, int | float) and remembered > permanent.seconds:
            return Lifetime(remembered, "request" if config.get("REMEMBER_COOKIE_REFRESH_EACH_REQUEST") else "never")
        # Flask also refuses any other session that was last written longer ago than this.
        if not permanent.seconds and length < flask.Flask.default_config["PERMANENT_SESSION_LIFETIME"]:
            return Lifetime(positive(length.total_seconds()), "write")
        return permanent

    def _outlives_browser(self) -> bool:
        return self._in_force.slides != "write" or bool(self._plain().get("_permanent"))

    def _knows_login(self) -> bool:
        return hasattr(self._app, "login_manager") or super()._knows_login()

    def _unguarded_keys(self) -> set[str]:
        return super()._unguarded_keys() | _FLAGS


session = cast(Session, flask.session)
"""flask.session, with its type."""


class _Secrets:
    """Reads the app's keys only when they are needed, since a factory may load its config after Sessions(app)."""

    config: Mapping[str, Any] = {}

    def __call__(self) -> list[object]:
        return [self.config.get("SECRET_KEY"), *(self.config.get("SECRET_KEY_FALLBACKS") or [])]


class Sessions(SessionInterface):
    """The app's session interface. Give it the app, or call init_app.

    embedded runs the server as the app's child, with SECRET_KEY as its key and config as its config file.
    user finds the signed-in user's id in the data; False says that there are no logins.
    trusted_origins may send unsafe requests with the cookie. Under the keys in last_wins, overlapping changes
    are no conflict. adopt sends the browser's cookies to coatcheck, for it to find an old system's session.
    """

    serializer: Serializer = session_json_serializer

    def __init__(
        self,
        app: flask.Flask | None = None,
        client: Client | None = None,
        *,
        embedded: EmbeddedOption = False,
        config: ConfigOption = None,
        cookie: Cookie | None = None,
        user: UserOption = None,
        adopt: bool = False,
        trusted_origins: Iterable[str] = (),
        last_wins: Iterable[str] = (),
    ) -> None:
        for method in ("get_expiration_time", "should_set_cookie"):
            if getattr(type(self), method) is not getattr(SessionInterface, method):
                raise TypeError(f"coatcheck: {method} is never called: set session.permanent or session.max_age")
        self._secrets = _Secrets()
        self._settings = Settings(self._secrets, client, embedded, config, user, adopt, trusted_origins, last_wins)
        self._cookie = cookie or Cookie()
        if app is not None:
            self.init_app(app)

    @property
    def client(self) -> Client:
        """The client that the sessions use."""
        return self._settings.client

    def init_app(self, app: flask.Flask) -> None:
        self._secrets.config = app.config
        # Our defaults replace Flask's in the config, which from here on is all that is read.
        ours = _as_config(Cookie())
        for key, value in _as_config(self._cookie).items():
            if app.config.get(key) == flask.Flask.default_config.get(key):
                app.config[key] = value
            elif value not in (ours[key], app.config[key]):
                raise ValueError(f"coatcheck: cookie= and {key} disagree: remove one")
        self._cookie_of(app)  # refuses what browsers would
        app.session_interface = self
        # First, so that no other hook takes an outage for a visitor who is signed out.
        app.before_request_funcs.setdefault(None, []).insert(0, _raise_failure)
        app.register_error_handler(Refusal, _refuse)

    def _cookie_of(self, app: flask.Flask) -> Cookie:
        same_site: Any = self.get_cookie_samesite(app)
        partitioned = bool(app.config.get("SESSION_COOKIE_PARTITIONED"))
        return Cookie(
            name=self.get_cookie_name(app),
            domain=self.get_cookie_domain(app) or "",
            path=self.get_cookie_path(app),
            same_site=same_site.title() if same_site else None,
            insecure=not (self.get_cookie_secure(app) or partitioned),
            http_only=self.get_cookie_httponly(app),
            partitioned=partitioned,
        )

    def open_session(self, app: flask.Flask, request: flask.Request) -> Session:
        if Refusal not in app.error_handler_spec[None][None]:
            raise RuntimeError("coatcheck: write Sessions(app), instead of setting app.session_interface")
        opened = Session(self._settings, self._cookie_of(app), self.serializer, _visit(request))
        opened._app = app
        try:
            opened._load(request.headers.get("Cookie", ""))
        except Error as e:
            opened._failure = e  # Flask gives no error handler what is raised here
        if hasattr(app, "login_manager"):
            opened._hide_remember_cookie(request)
            opened._end_freshness()
        request.environ[_ENVIRON_KEY] = opened
        return opened

    def save_session(self, app: flask.Flask, session: SessionMixin, response: flask.Response) -> None:
        if not isinstance(session, Session) or session._failure:
            return
        if session._written and not self.should_set_cookie(app, session):
            session._withdraw_changes()
        try:
            session._finish()
            headers = session._add_headers(response.headers)
        except Refusal as e:
            if not session._dispatched:
                raise
            # The view's answer would claim a change that was not stored.
            refusal = _refuse(e)
            response.close()
            response.direct_passthrough = False
            response.status_code, response.response = e.status, refusal.response
            headers = session._refusal_headers(e)
        except Error as e:
            session._failure = e  # Flask saves again when it answers the error
            raise
        response.headers = type(response.headers)(headers)


def _as_config(cookie: Cookie) -> dict[str, object]:
    return {
        "SESSION_COOKIE_NAME": cookie.name,
        "SESSION_COOKIE_DOMAIN": cookie.domain or None,
        "SESSION_COOKIE_PATH": None if cookie.path == "/" else cookie.path,
        "SESSION_COOKIE_SAMESITE": cookie.same_site,
        "SESSION_COOKIE_SECURE": not cookie.insecure,
        "SESSION_COOKIE_HTTPONLY": cookie.http_only,
        "SESSION_COOKIE_PARTITIONED": cookie.partitioned,
    }


def _visit(request: flask.Request) -> Visit:
    header = request.headers.get
    return Visit(
        method=request.method,
        host=header("Host", ""),
        origin=header("Origin", ""),
        fetch_site=header("Sec-Fetch-Site", ""),
        address=request.remote_addr or "",
        user_agent=header("User-Agent", ""),
        https=request.is_secure,
        websocket=header("Upgrade", "").lower() == "websocket",
    )


def _remember_cookie(app: flask.Flask) -> str:
    return str(app.config.get("REMEMBER_COOKIE_NAME", "remember_token"))


def _raise_failure() -> None:
    opened: Session = flask.request.environ[_ENVIRON_KEY]
    opened._dispatched = True
    if opened._failure:
        raise opened._failure


def _refuse(e: Refusal) -> flask.Response:
    log.warning("%s", e)
    flask.request.environ[_ENVIRON_KEY]._dispatched = True
    return flask.Response(e.text, e.status, e.headers())
