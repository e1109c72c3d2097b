import json
import os
import ssl
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from ._errors import TooLarge, Unavailable, error_for
from ._transport import Replicas

# The server hangs up on a larger body, which would look like an outage.
_LARGEST_BODY = 1 << 20


class Client:
    """The private API. Make one for the app: it is safe for many threads.

    url is http://…, https://… or unix:/PATH, and by default $COATCHECK_URL or http://127.0.0.1:4181.
    Separate several replicas' with commas.
    admin_token is by default $COATCHECK_ADMIN_TOKEN. Its methods block: in async code, use asyncio.to_thread.
    """

    def __init__(
        self, url: str = "", admin_token: str = "", *, timeout: float = 20, tls: ssl.SSLContext | None = None
    ) -> None:
        url = url or os.environ.get("COATCHECK_URL") or "http://127.0.0.1:4181"
        admin_token = (admin_token or os.environ.get("COATCHECK_ADMIN_TOKEN", "")).strip()
        if not admin_token:
            raise ValueError("coatcheck: give admin_token, or set COATCHECK_ADMIN_TOKEN")
        if not (admin_token.isascii() and admin_token.isprintable()):
            raise ValueError("coatcheck: the admin token has a line break or a character that is not ASCII")
        self._replicas = Replicas(url, timeout, tls)
        self._headers = {"Authorization": "Bearer " + admin_token, "Content-Type": "application/json"}

    def token(self, user: str, provider: str, *, rejected: str = "") -> str:
        """Returns a fresh access token, or raises MustConnect. rejected is one that the API has just refused."""
        path = f"/v1/users/{_segment(user)}/tokens/{_segment(provider)}"
        if rejected:
            return str(self._call("POST", path + "/refresh", {"rejected": rejected})["access_token"])
        return str(self._call("GET", path, only_reads=True)["access_token"])

    def link(self, user: str, provider: str, return_to: str = "") -> str:
        """Returns a consent link. Its one-time code goes to return_to, or is shown to the user."""
        body = {"user": user, "provider": provider, "return_to": return_to}
        return str(self._call("POST", "/v1/connect", body)["url"])

    def confirm(self, user: str, code: str) -> None:
        """Stores the connection. user must be who brought the code, by your own login."""
        self._call("POST", "/v1/connect/confirm", {"user": user, "code": code})

    def revoke_sessions(self, user: str) -> None:
        """Ends all of a user's sessions, on every device."""
        self._call("DELETE", f"/v1/users/{_segment(user)}/sessions")

    def _call(
        self, method: str, path: str, body: Mapping[str, object] | None = None, *, only_reads: bool = False
    ) -> Mapping[str, Any]:
        content = None if body is None else _encode(body)
        response = self._replicas.send(method, path, self._headers, content, only_reads)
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
        elif response.status in (502, 503, 504):
            raise Unavailable(fields.get("message", ""), response.headers.get("Retry-After", ""))
        raise error_for(fields)


def _encode(body: Mapping[str, object]) -> bytes:
    text = json.dumps(body, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    content = text.encode(errors="backslashreplace")  # which spells a lone surrogate as JSON does
    if len(content) > _LARGEST_BODY:
        raise TooLarge("too_large", f"the change is {len(content)} bytes, which is more than a session holds")
    return content


def _segment(text: str | None) -> str:
    if text is None or text == "":
        raise ValueError("coatcheck: the user's id or the provider's name is empty")
    # Dots too, or a user called ".." would name another path.
    return quote(str(text), safe="").replace(".", "%2E")
