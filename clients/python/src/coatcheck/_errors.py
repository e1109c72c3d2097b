from collections.abc import Mapping
from typing import Any


class Error(Exception):
    """A call to coatcheck failed. code is the API's fixed word for why, such as "forbidden"."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"coatcheck: {message}")
        self.code = code


class MustConnect(Error):
    """The user has no connection to the provider, or a dead one."""


class Refusal(Error):
    """An error that the middleware answers itself, with this status and text."""

    status = 409
    text = "This request was refused, and nothing was saved to your session. Please try again.\n"
    retry_after = ""
    keep_response = False
    """The change is lost, but the app's own response is still good."""

    def headers(self) -> list[tuple[str, str]]:
        headers = [("Content-Type", "text/plain; charset=utf-8"), ("Cache-Control", "no-store")]
        if self.retry_after:
            headers.append(("Retry-After", self.retry_after))
        return headers


class Unavailable(Refusal):
    """coatcheck, its store or a provider is down or busy. Nobody has been signed out."""

    status = 503
    text = "This service is briefly unavailable. Please try again.\n"

    def __init__(self, message: str, retry_after: str = "") -> None:
        super().__init__("unavailable", message)
        self.retry_after = retry_after if retry_after.isdecimal() else "1"


class SessionEnded(Refusal):
    """The session ended, or got a new token, during the request. The change was not stored."""

    text = "Your session changed during this request, and nothing was saved to it. Please try again.\n"


class NotSignedIn(Refusal):
    """A token or a pass was asked for, and the session has no user."""

    status = 401
    text = "Please sign in.\n"


class TooLarge(Refusal):
    """The change would pass the limit on a session's size, and was not stored."""

    status = 413
    text = "There is no room for this in your session.\n"


class Conflict(Refusal):
    """Another request changed a key that this one had read. Nothing was stored."""


class CrossOrigin(Refusal):
    """A page on another origin sent an unsafe request with the session's cookie."""

    status = 403
    text = "This request came from another site, and was refused.\n"


def error_for(problem: Mapping[str, Any]) -> Error:
    """Returns the error that the API's problem describes."""
    code, message, status = problem["error"], problem.get("message", ""), problem.get("app_status", 500)
    if status == 503:
        return Unavailable(message, str(problem.get("retry_after", "")))
    kinds: dict[str, type[Error]] = {
        "no_session": SessionEnded,
        "token_replaced": SessionEnded,
        "no_user": NotSignedIn,
        "conflict": Conflict,
        "changed": Conflict,
        "cross_origin": CrossOrigin,
        "too_large": TooLarge,
        "not_connected": MustConnect,
        "needs_consent": MustConnect,
    }
    error = kinds.get(code, Error)(code, message)
    if isinstance(error, Refusal):
        error.status = problem.get("app_status", error.status)
        error.keep_response = bool(problem.get("keep_response"))
    return error
