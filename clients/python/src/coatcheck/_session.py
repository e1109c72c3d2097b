"""One request's session, whatever the framework. Every method that calls coatcheck blocks.

It notes what the app does to the data, tells coatcheck's "save", and obeys the answer. The rules are the server's.
"""

import logging
import random
import re
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ._client import for_account
from ._cookie import Cookie, find_tokens, set_cookie
from ._data import Data, Serializer, TrackedData
from ._errors import Error, NotSignedIn, Refusal, SessionEnded, Unavailable
from ._replies import NewPass, PassOptions
from ._settings import Settings
from ._turns import turn

log = logging.getLogger("coatcheck")

_UPDATE_SECONDS = 30
_LONGEST_LIFE = 400 * 24 * 3600
_CACHING = re.compile(r"(.*-)?cache-control|surrogate-control|x-accel-expires", re.IGNORECASE)


@dataclass(frozen=True)
class Lifetime:
    """With no seconds, the cookie ends with the browser, and the server's own times apply."""

    seconds: float = 0
    slides: Literal["request", "write", "never"] = "never"


def positive(seconds: float) -> float:
    """In Flask and Django a lifetime of zero is over at once. To coatcheck it would mean that there is none."""
    return max(seconds, 0.001)


@dataclass
class Visit:
    """What coatcheck is told of the browser's request."""

    method: str
    host: str = ""
    origin: str = ""
    fetch_site: str = ""
    address: str = ""
    user_agent: str = ""
    https: bool = False
    websocket: bool = False
    tokens: list[str] = field(default_factory=list)
    cookies: str = ""


class Session(TrackedData):
    # Jinja prefers an attribute to a key, so no public name here may be one that apps use as a key, such as "id".
    stored_id = ""
    """Names the session in lists and logs. It is no secret, and is empty until the session is stored."""

    max_age = 0
    """Set this for "remember me": the seconds that the session lasts from now."""

    def __init__(self, settings: Settings, cookie: Cookie, serializer: Serializer, visit: Visit) -> None:
        super().__init__(serializer)
        self._settings = settings
        self._cookie = cookie
        self._visit = visit
        self._etag = ""
        self._stored_user = ""
        self._owner = ""  # whose data this is now
        self._in_force = Lifetime()
        self._asked = Lifetime()  # what _lifetime said before the app's changes
        self._fresh = False  # nothing that is stored is to stay
        self._renewing = False
        self._grant: Data | None = None  # tokens that wait for a sign-in
        self._signed_in_here = False  # whether this request has stored a sign-in
        self._set_cookie: tuple[str, int] | None = None  # a token and its Max-Age; no token clears the cookie
        self._cookie_is_from_open = False
        self._can_set_cookie = True

    # What a framework may say otherwise.

    def _lifetime(self) -> Lifetime:
        """Returns the lifetime that the app's settings and the data ask for."""
        return Lifetime()

    def _outlives_browser(self) -> bool:
        return True

    def _knows_login(self) -> bool:
        """Reports whether we would notice a sign-in."""
        return self._settings.user is not None

    def _unguarded_keys(self) -> set[str]:
        return self._settings.last_wins

    # The data.

    def clear(self) -> None:
        """Signs out. What you set afterwards starts a new session."""
        self._start_afresh({})
        self._left_behind = {}
        self._wrote()

    def renew(self) -> None:
        """Replaces the token when the session is saved. A change of user does that by itself."""
        self._renewing = self.modified = True

    def _start_afresh(self, data: Data) -> None:
        self._replace(data)
        self._fresh, self._owner, self._stored, self._assigned = True, "", {}, set(data)

    def _settle(self) -> None:
        """Drops a user's data as soon as the data names another user, or none."""
        data = self._plain()
        user = self._user_so_far(data)
        if user is None or user == self._owner:
            return
        if self._owner:
            # A sign-in may set the new user's name before their id. Before a logout, a write was the old user's.
            new = self._only_new(keep_overwritten=bool(user))
            dropped = {key: value for key, value in data.items() if key not in new}
            for key in dropped:
                without = {other: value for other, value in data.items() if other != key}
                if user and self._user_so_far(without) != user:
                    new[key] = data[key]  # it helps to name the new user
            self._start_afresh(new)
            self._left_behind = dropped
        if user:
            self._left_behind = {}
        self._owner = user

    def _user_so_far(self, data: Data) -> str | None:
        """Returns None if the data is half written. If it stays so, saving raises the error."""
        try:
            return self._settings.user_in(data)
        except (AttributeError, LookupError, TypeError, ValueError):
            return None

    # Tokens and passes.

    def keep_tokens(self, provider: str, reply: Mapping[str, object]) -> None:
        """Gives the session the provider's token reply, as your OAuth library gave it, if this request signs in.

        Call it before or after you set the user. The tokens are refreshed with the session, and revoked when it ends.
        """
        self._grant = {"provider": provider, "reply": dict(reply)}

    def _fresh_token(self, provider: str, rejected: str, account: str | None) -> str:
        self._save_sign_in()
        path = for_account("/v1/session/token", account)
        body = {"visit": asdict(self._visit), "provider": provider, "rejected": rejected}
        return str(self._settings.client._call("POST", path, body, only_reads=True)["access_token"])

    def _create_pass(self, routes: Iterable[str], options: PassOptions) -> NewPass:
        self._save_sign_in()
        try:
            if self._stored_user:
                return self._settings.client.create_pass(self._stored_user, self.stored_id, routes, **options)
        except Error as e:
            if e.code != "no_such_session":
                raise
        raise NotSignedIn("no_user", "nobody is signed in")

    def _save_sign_in(self) -> None:
        """Stores a sign-in or a logout that this request has made, so that the server knows whose the session is."""
        self._reading()
        if self._grant or self._changes_user():
            self._save()

    def _changes_user(self) -> bool:
        return self._fresh or self._owner != self._stored_user

    # Opening.

    def _load(self, cookie_header: str) -> None:
        self._asked = self._lifetime()
        self._visit.tokens = find_tokens(self._cookie, cookie_header)
        if self._settings.adopt:
            self._visit.cookies = cookie_header
        if not (self._visit.tokens or self._visit.cookies):
            return
        stored = self._open(asdict(self._visit))
        if stored is None:
            return
        self._accept(stored)
        self._cookie_is_from_open = bool(self._set_cookie)
        if self._stored_user and not stored["user"]:
            # Someone signed in unnoticed, so the token may be a planted one, and no revocation would find it.
            self._end()

    def _open(self, visit: Mapping[str, object]) -> Mapping[str, Any] | None:
        return self._settings.client._open(visit, self._settings.trusted_origins)

    def _reopen(self) -> Mapping[str, Any] | None:
        return self._open({"tokens": self._visit.tokens, "passive": True})

    # Saving.

    def _finish(self) -> None:
        """Saves, just before the response's headers go. If it raises, the app's response must not go."""
        try:
            self._save()
        except Refusal as e:
            if not e.keep_response:
                raise
            log.info("%s", e)
        if self._grant:
            log.warning("coatcheck: the tokens given to keep_tokens were dropped, since this request signed nobody in")
        if self._cookie_is_from_open and not self._is_live():
            self._set_cookie = None  # it would overwrite the cookie of whatever replaced the session
        self._can_set_cookie = False

    def _is_live(self) -> bool:
        with suppress(Error):  # in doubt, the browser's cookie is left alone
            return self._reopen() is not None
        return False

    def _save(self) -> None:
        try:
            if change := self._describe_change():
                self._send(change)
        except (Unavailable, SessionEnded):
            raise
        except Exception:
            self._keep_logout()
            raise

    def _describe_change(self) -> Data:
        """Returns the body of a save, or nothing if none is needed."""
        self._settle()
        data = self._plain()
        user = self._settings.user_in(data)
        changed, removed = self._changes(data)
        body: Data = {}
        if changed or removed:
            body = {"set": changed, "unset": removed}
            body |= self._expectations({*changed, *removed} - self._unguarded_keys())
        if not (self.stored_id or changed):
            has_session_to_end = self._fresh and self._visit.tokens
            return {"fresh": True} if has_session_to_end else {}

        starts_over = self._fresh or user != self._stored_user
        # Tokens never go to whoever was signed in before: they may be from another's failed sign-in.
        signs_in = starts_over or self._signed_in_here or self._sets_user_again(data)
        if self._grant and user and signs_in:
            body["grant"], starts_over = self._grant, True
        wants_new_token = self._renewing or self._sets_user_again(data)
        if starts_over:
            body |= {"user": user, "fresh": self._fresh}
        elif self.stored_id and wants_new_token:
            body["renew"] = True
        if starts_over and not (user or changed):
            return body
        if lifetime := self._lifetime_to_send(is_new=starts_over or not self.stored_id):
            body["lifetime"] = asdict(lifetime)
        return body

    def _sets_user_again(self, data: Data) -> bool:
        return bool(self._stored_user and self._user_so_far({key: data[key] for key in self._assigned & data.keys()}))

    def _lifetime_to_send(self, *, is_new: bool) -> Lifetime | None:
        if not isinstance(self.max_age, int) or not 0 <= self.max_age <= _LONGEST_LIFE:
            raise ValueError("coatcheck: session.max_age must be whole seconds, from 0 to 400 days")
        if self.max_age:
            return Lifetime(self.max_age)
        wanted = self._lifetime()
        if is_new or wanted != self._asked:
            return wanted
        is_reconfigured = abs(min(wanted.seconds, _LONGEST_LIFE) - self._in_force.seconds) >= 1
        if is_reconfigured and wanted.slides == self._in_force.slides == "request":
            return wanted
        # Marking a session as modified restarts such a lifetime, even if no value has changed.
        if self.modified and wanted.slides == self._in_force.slides == "write":
            return wanted
        return None

    def _send(self, body: Data) -> None:
        is_a_guests_write = bool(body.get("set")) and not (self._owner or self._stored_user)
        if is_a_guests_write and not self._knows_login():
            raise RuntimeError(
                "coatcheck: cannot tell who is signed in. Give the middleware a function that finds the user's id, "
                'such as user=lambda data: data.get("account"), or user=False if the app has no logins'
            )
        starts_session = bool(body.get("set")) and (self._fresh or not self.stored_id)
        needs_cookie = starts_session or body.get("user") or body.get("renew")
        if needs_cookie and not self._can_set_cookie:
            raise RuntimeError(
                "coatcheck: this change needs a new cookie, and none can be sent on a socket or after the headers: "
                "make it in an ordinary request"
            )
        body = {**body, "visit": asdict(self._visit), "id": self.stored_id}
        try:
            reply = self._settings.client._call("POST", "/v1/session/save", body)
        except SessionEnded:
            self._set_cookie, self._cookie_is_from_open = None, False
            raise
        if dropped := reply.get("dropped"):
            log.warning("coatcheck: another request changed %s first, so ours was dropped: use session.update", dropped)
        if body.get("user") or self._sets_user_again(self._plain()):
            self._signed_in_here = True
        if "grant" in body:
            self._grant = None
        self._cookie_is_from_open = False
        self._accept(reply.get("session"))

    def _keep_logout(self) -> None:
        """Ends the stored session if a request that has failed left it."""
        is_refused_sign_in = self._owner and not self._can_set_cookie
        if self._fresh and self.stored_id and not is_refused_sign_in:
            self._end()

    def _end(self) -> None:
        self._settings.client._call("POST", "/v1/session/save", {"visit": asdict(self._visit), "fresh": True})
        self._cookie_is_from_open = False
        self._replace({})
        self._accept(None)

    def _accept(self, stored: Mapping[str, Any] | None) -> None:
        """Makes this the session that coatcheck has just described, or none."""
        if stored is None:
            if self._visit.tokens:
                self._set_cookie = "", 0
            self._visit.tokens, self._visit.cookies = [], ""
            stored = {"id": "", "etag": "", "data": {}, "lifetime": {}}
        if not isinstance(stored.get("data"), dict):
            raise Error("", "the session's data is not a JSON object")
        self.stored_id, self._etag = stored["id"], stored["etag"]
        self._become(stored["data"])
        self._in_force = Lifetime(stored["lifetime"].get("seconds", 0), stored["lifetime"].get("slides") or "never")
        self._asked = self._lifetime()
        self._owner = self._stored_user = self._settings.user_in(self._plain())
        self._fresh, self._renewing, self.max_age = False, False, 0
        if token := stored.get("token"):
            self._visit.tokens, self._visit.cookies = [token], ""
            max_age = stored["cookie_max_age"] if self._outlives_browser() else 0
            self._set_cookie = token, max_age

    # update(function)

    def _update(self, change: Callable[[Data], object]) -> None:
        self._reading()
        self._save()
        if self._try_update(change):
            return
        with turn(self.stored_id):
            deadline, pause = time.monotonic() + _UPDATE_SECONDS, 0.005
            while time.monotonic() < deadline:
                stored = self._reopen()
                if stored is None or stored["id"] != self.stored_id:
                    raise SessionEnded("no_session", "the session has ended")
                self._accept(stored)
                if self._try_update(change):
                    return
                time.sleep(random.uniform(0, pause))
                pause = min(2 * pause, 0.5)
        raise Unavailable("the session's data kept changing")

    def _try_update(self, change: Callable[[Data], object]) -> bool:
        draft = {key: self._serializer.loads(text) for key, text in self._stored.items()}
        result = change(draft)
        if isinstance(result, Coroutine):
            result.close()
            raise TypeError("coatcheck: update's function must not be async")
        if self._settings.user_in(draft) != self._stored_user:
            raise ValueError("coatcheck: update's function must not change the user")
        changed, removed = self._changes(draft)
        try:
            if self.stored_id:
                self._send({"set": changed, "unset": removed, "etag": self._etag})
            elif changed:
                self._send({"set": changed, "lifetime": asdict(self._lifetime_to_send(is_new=True) or Lifetime())})
        except Error as e:
            if e.code == "changed":
                return False
            raise
        return True

    # The response.

    def _add_headers(self, headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        """Returns the response's headers with ours."""
        result = self._limit_caching(headers)
        if self._set_cookie:
            result.append(("Set-Cookie", set_cookie(self._cookie, *self._set_cookie)))
        return result

    def _limit_caching(self, headers: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
        result = list(headers)
        if self._set_cookie:
            # No cache may keep a cookie, and CDNs prefer a header of their own to Cache-Control.
            result = [(name, value) for name, value in result if not _CACHING.fullmatch(name)]
            result.append(("Cache-Control", "private, no-store"))
        if self._set_cookie or self.accessed:
            varies = [part.strip() for name, value in result if name.lower() == "vary" for part in value.split(",")]
            if "cookie" not in map(str.lower, varies):
                result = [(name, value) for name, value in result if name.lower() != "vary"]
                result.append(("Vary", ", ".join([*varies, "Cookie"])))
        return result

    def _refusal_headers(self, e: Refusal) -> list[tuple[str, str]]:
        self._drop_unproven_cookie()
        return self._add_headers(e.headers())

    def _drop_unproven_cookie(self) -> None:
        if self._cookie_is_from_open:
            self._set_cookie = None  # nothing has shown that it is still good

    def _withdraw_changes(self) -> None:
        """For an app that has set modified back to False. A logout stands."""
        if self._written and not self._fresh:
            self._become(self._received)
            self._owner = self._stored_user
