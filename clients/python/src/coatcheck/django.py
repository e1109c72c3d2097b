"""A session engine for Django, and the middleware that it needs in place of Django's.

The setting COATCHECK is a dict of options, such as {"embedded": True}. They are those of coatcheck.flask.Sessions.
"""

# Django has no types of its own.
# mypy: disable-error-code="import-untyped", allow-subclassing-any

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, Unpack
from urllib.parse import urlsplit

from asgiref.sync import sync_to_async
from django.apps import apps
from django.conf import settings
from django.contrib.sessions import middleware
from django.contrib.sessions.backends.base import CreateError, SessionBase, UpdateError
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase, ResponseHeaders
from django.utils.http import is_same_domain
from django.utils.module_loading import import_string

from ._client import Client
from ._cookie import Cookie
from ._data import Data, Values
from ._errors import Refusal, SessionEnded
from ._replies import NewPass, PassOptions
from ._session import Lifetime, Session, Visit, log, positive
from ._settings import Settings

__all__ = ["SessionMiddleware", "SessionStore", "get_client"]

_USER_KEY = "_auth_user_id"
_EXPIRY_KEY = "_session_expiry"
# Django can store an empty session, and coatcheck stores none. So that one holds this key, which the app never sees.
_FILLER_KEY = "_coatcheck_empty"


@cache
def _settings() -> Settings:
    options = dict(getattr(settings, "COATCHECK", {}))
    if apps.is_installed("django.contrib.auth"):
        options.setdefault("user", lambda data: data.get(_USER_KEY))
    try:
        return Settings(lambda: [settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS], **options)
    except (TypeError, ValueError) as e:
        raise ImproperlyConfigured(f"the setting COATCHECK: {e}") from None


def _forget_settings(setting: str, **_: object) -> None:
    if setting in ("COATCHECK", "INSTALLED_APPS"):
        _settings.cache_clear()


setting_changed.connect(_forget_settings)


def get_client() -> Client:
    """Returns the client that the sessions use."""
    return _settings().client


class _Cookie(Cookie):
    @property
    def full_name(self) -> str:
        return self.name  # with no prefix: Django's test client, among others, looks for SESSION_COOKIE_NAME


def _cookie() -> Cookie:
    secure = settings.SESSION_COOKIE_SECURE if settings.is_overridden("SESSION_COOKIE_SECURE") else not settings.DEBUG
    return _Cookie(
        name=settings.SESSION_COOKIE_NAME,
        domain=settings.SESSION_COOKIE_DOMAIN or "",
        path=settings.SESSION_COOKIE_PATH,
        same_site=settings.SESSION_COOKIE_SAMESITE.title() if settings.SESSION_COOKIE_SAMESITE else None,
        insecure=not secure,
        http_only=settings.SESSION_COOKIE_HTTPONLY,
    )


class _Serializer:
    """Applies SESSION_SERIALIZER to each value. What it writes must be JSON."""

    def __init__(self, serializer: Any) -> None:
        self._serializer = serializer()

    def dumps(self, value: object) -> str:
        return str(self._serializer.dumps(value).decode())

    def loads(self, text: str) -> object:
        return self._serializer.loads(text.encode())


class _Deleted(SessionEnded, UpdateError):
    """It is also what Django's own engines raise."""


class _Data(Session):
    """The dict inside a SessionStore."""

    def __init__(self, store: "SessionStore", visit: Visit) -> None:
        super().__init__(_settings(), _cookie(), _Serializer(store.serializer), visit)
        self._store = store
        self._even_if_empty = False
        self._deadlines: dict[str, Lifetime] = {}

    def _lifetime(self) -> Lifetime:
        expiry = self._plain().get(_EXPIRY_KEY)
        seconds = positive(self._store.get_expiry_age(expiry=expiry))
        if isinstance(expiry, str):
            # Counted once, or the passing of time would look like a change.
            return self._deadlines.setdefault(expiry, Lifetime(seconds))
        return Lifetime(seconds, "request" if settings.SESSION_SAVE_EVERY_REQUEST else "write")

    def _lifetime_to_send(self, *, is_new: bool) -> Lifetime | None:
        wanted = self._lifetime()
        starts_to_slide = wanted.slides == "request" and self._in_force.slides != "request"
        if self.modified or starts_to_slide:
            return wanted
        return super()._lifetime_to_send(is_new=is_new)

    def _unguarded_keys(self) -> set[str]:
        return super()._unguarded_keys() | {_EXPIRY_KEY}

    def _changes(self, data: Data) -> tuple[Data, list[str]]:
        changed, removed = super()._changes(data)
        starts_record = self._fresh or not self.stored_id
        if self._even_if_empty and starts_record and not changed:
            changed = {_FILLER_KEY: True}
        return changed, removed

    def _become(self, received: Mapping[str, object]) -> None:
        super()._become({key: value for key, value in received.items() if key != _FILLER_KEY})
        self._even_if_empty = False

    def _detach(self, data: Data) -> None:
        """Starts a new session with data, and leaves the stored one as it is."""
        self.stored_id, self._stored_user, self._visit.tokens, self._visit.cookies = "", "", [], ""
        self._start_afresh(data)


class SessionStore(SessionBase):
    """request.session. Its session_key is the cookie's token, so it is a secret."""

    def __init__(self, session_key: str | None = None) -> None:
        super().__init__(session_key)
        self._data: _Data | None = None
        self._is_requests = False

    def _open_for(self, request: HttpRequest) -> None:
        self._data, self._is_requests = _Data(self, _visit(request)), True
        self._data._load(request.META.get("HTTP_COOKIE", ""))

    def _opened(self) -> _Data:
        if self._data is None:
            _refuse_djangos_middleware()
            data = _Data(self, Visit("POST"))
            data._load(f"{data._cookie.full_name}={self._session_key}" if self._session_key else "")
            if not data.stored_id:
                data._visit.tokens = []  # no browser is waiting for whatever replaced it
            self._data = data
        return self._data

    # All of SessionBase's dict methods go through these.

    def _get_session(self, no_load: bool = False) -> _Data:
        self.accessed = True
        return self._opened()

    async def _aget_session(self, no_load: bool = False) -> _Data:
        if self._data is None:
            await sync_to_async(self._opened)()
        return self._get_session()

    _session = property(_get_session)

    @property
    def session_key(self) -> str | None:
        """If the key is about to change, as after login(), this stores the session to learn the new one."""
        data = self._data
        if data is None:
            return self._session_key or None
        data._settle()
        is_signing_in = data._owner and data._changes_user()
        if is_signing_in or data._renewing:
            self.save()
        return data._visit.tokens[0] if data.stored_id and not data._fresh else None

    @property
    def stored_id(self) -> str:
        """Names the session in lists and logs. It is no secret, and is empty until the session is stored."""
        return self._get_session().stored_id

    def is_empty(self) -> bool:
        data = self._data
        if data is None:
            _refuse_djangos_middleware()  # which asks this for every response
            return not self._session_key
        has_key = data.stored_id and not data._fresh
        return not (has_key or data._even_if_empty or data._plain())

    def update(self, change: Callable[[Data], object] | Values) -> None:
        """Given a function, stores its change to the newest data exactly once. Otherwise it is dict.update.

        The function may run several times, so it must change nothing but its argument.
        """
        if callable(change):
            self._get_session()._update(change)
        else:
            self._get_session()._assign(change, {})
            self.modified = True

    def clear(self) -> None:
        data = self._get_session()
        if data._owner:
            data.clear()
        else:
            data._replace({})  # a guest keeps their key
            data._wrote()
        self.modified = True

    def flush(self) -> None:
        data = self._get_session()
        data.clear()
        self.modified = True
        data._even_if_empty = data._renewing = False
        if data._visit.tokens or data._visit.cookies:
            data._end()

    def cycle_key(self) -> None:
        data = self._get_session()
        data.renew()
        data._even_if_empty = self.modified = True
        if not self._is_requests:
            self.save()  # in a request it waits, so that login() is one change

    def create(self) -> None:
        data = self._opened()
        data._detach(data._plain() if self.accessed else {})  # Django keeps only data that it has loaded
        self.save()
        self.modified = True

    def save(self, must_create: bool = False) -> None:
        data = self._get_session()
        has_key = self._session_key or data.stored_id
        if must_create and has_key:
            raise CreateError("coatcheck: a new session's key cannot be chosen: call create()")
        data._even_if_empty = data.modified = True
        try:
            data._save()
        except SessionEnded as e:
            raise _Deleted(e.code, "the session has ended, or has a new key") from e
        data.modified = data._even_if_empty = False

    def load(self) -> Data:
        stored = self._opened() if self._data is None else type(self)(self.session_key)._opened()
        return stored._plain()

    def exists(self, session_key: str) -> bool:
        return get_client().read_session(session_key, passive=True) is not None

    def delete(self, session_key: str | None = None) -> None:
        if key := session_key or self.session_key:
            get_client().sign_out(key)

    @classmethod
    def clear_expired(cls) -> None:
        """Does nothing: the server removes them."""

    def keep_tokens(self, provider: str, reply: Mapping[str, object]) -> None:
        """Gives the session the provider's token reply, as your OAuth library gave it, if this request signs in.

        Call it before or after login(). The tokens are refreshed with the session, and revoked when it ends.
        """
        self._get_session().keep_tokens(provider, reply)

    def fresh_token(self, provider: str, *, rejected: str = "", account: str | None = None) -> str:
        """Returns an access token: the session's own, or else that of the user's connection.

        rejected is one that the API has just refused. It raises NotSignedIn or MustConnect if there is none.
        """
        return self._get_session()._fresh_token(provider, rejected, account)

    async def afresh_token(self, provider: str, *, rejected: str = "", account: str | None = None) -> str:
        return await sync_to_async(self.fresh_token)(provider, rejected=rejected, account=account)

    def create_pass(self, routes: Iterable[str], **options: Unpack[PassOptions]) -> NewPass:
        """Makes a pass, with which a job acts as this session's user until it ends. It may raise NotSignedIn."""
        return self._get_session()._create_pass(routes, options)

    async def acreate_pass(self, routes: Iterable[str], **options: Unpack[PassOptions]) -> NewPass:
        return await sync_to_async(self.create_pass)(routes, **options)

    async def aupdate(self, change: Callable[[Data], object] | Values) -> None:
        await sync_to_async(self.update)(change)

    async def aflush(self) -> None:
        await sync_to_async(self.flush)()

    async def acycle_key(self) -> None:
        await sync_to_async(self.cycle_key)()


class SessionMiddleware(middleware.SessionMiddleware):
    """Takes the place of Django's, which shows an engine neither the request's origin nor its response."""

    def __init__(self, get_response: Callable[[HttpRequest], object]) -> None:
        super().__init__(get_response)
        if not issubclass(self.SessionStore, SessionStore):
            raise ImproperlyConfigured('coatcheck: its middleware needs SESSION_ENGINE = "coatcheck.django"')
        _refuse_djangos_middleware()
        _settings(), _cookie()  # each refuses what cannot work

    def process_request(self, request: HttpRequest) -> HttpResponse | None:
        store = self.SessionStore()
        try:
            store._open_for(request)
        except Refusal as e:
            return _refuse(e)
        request.session = store
        return None

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        return _refuse(exception) if isinstance(exception, Refusal) else None

    def process_response(self, request: HttpRequest, response: HttpResponseBase) -> HttpResponseBase:
        store = getattr(request, "session", None)
        if not isinstance(store, SessionStore) or store._data is None:
            return response
        data = store._data
        try:
            if response.status_code >= 500:
                _abandon(data)
            else:
                _finish(store, data)
        except Refusal as e:
            response = _refuse(e)  # the view's answer would claim a change that was not stored
            data._drop_unproven_cookie()
        data.accessed = store.accessed
        response.headers = ResponseHeaders(dict(data._limit_caching(response.items())))
        if data._set_cookie:
            _set_cookie(response, store, data._cookie, *data._set_cookie)
        return response


def _finish(store: SessionStore, data: _Data) -> None:
    data.modified = store.modified
    if not (store.modified or settings.SESSION_SAVE_EVERY_REQUEST):
        data._withdraw_changes()
    data._finish()


def _abandon(data: _Data) -> None:
    """As in Django, a failed request's changes are dropped. Its logout stands."""
    data._keep_logout()
    if data.stored_id:
        data._set_cookie = None


def _set_cookie(response: HttpResponseBase, store: SessionStore, cookie: Cookie, token: str, max_age: int) -> None:
    ends_with_browser = token and store.get_expire_at_browser_close()
    response.set_cookie(
        cookie.name,
        token,
        max_age=None if ends_with_browser else max_age,
        path=cookie.path,
        domain=cookie.domain or None,
        secure=not cookie.insecure,
        httponly=cookie.http_only,
        samesite=cookie.same_site,
    )


def _refuse(e: Refusal) -> HttpResponse:
    log.warning("%s", e)
    return HttpResponse(e.text, status=e.status, headers=dict(e.headers()))


def _refuse_djangos_middleware() -> None:
    for name in settings.MIDDLEWARE:
        found = import_string(name)
        is_for_sessions = isinstance(found, type) and issubclass(found, middleware.SessionMiddleware)
        if is_for_sessions and not issubclass(found, SessionMiddleware):
            raise ImproperlyConfigured(
                f'coatcheck: in MIDDLEWARE, change "{name}" to "coatcheck.django.SessionMiddleware". '
                "The engine alone cannot refuse other origins, or report a change that was not stored"
            )


def _visit(request: HttpRequest) -> Visit:
    header = request.headers.get
    visit = Visit(
        method=request.method or "",
        address=request.META.get("REMOTE_ADDR") or "",
        user_agent=header("User-Agent", ""),
        https=request.is_secure(),
    )
    origin = header("Origin", "")
    if not _django_trusts(origin):
        visit.origin, visit.fetch_site = origin, header("Sec-Fetch-Site", "")
        # get_host refuses a host that is not allowed, such as a health check's, so it is asked only if it matters.
        visit.host = request.get_host() if origin else ""
    return visit


def _django_trusts(origin: str) -> bool:
    scheme, _, host = origin.partition("://")
    for trusted in settings.CSRF_TRUSTED_ORIGINS:
        pattern = urlsplit(trusted)
        if scheme == pattern.scheme and is_same_domain(host, pattern.netloc.lstrip("*")):
            return True
    return False
