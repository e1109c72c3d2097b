import re
from dataclasses import dataclass
from typing import Literal, TypeGuard

_TOKEN = re.compile(r"[\w.~-]{1,512}", re.ASCII)


@dataclass(frozen=True, kw_only=True)
class Cookie:
    """The session cookie: by default __Host-session, HttpOnly, Secure and SameSite=Lax.

    The strongest prefix that the attributes allow is put before the name.
    insecure drops Secure and the prefix, for development over plain HTTP.
    """

    name: str = "session"
    domain: str = ""
    path: str = "/"
    same_site: Literal["Lax", "Strict", "None"] | None = "Lax"
    insecure: bool = False
    http_only: bool = True
    partitioned: bool = False

    def __post_init__(self) -> None:
        patterns = {
            "name": r"[\w!#$%&'*+.^`|~-]{1,64}",
            "domain": r"[\w.-]*",
            "path": r"/[!-:<-~]*",
            "same_site": "Lax|Strict|None|",
        }
        for field, pattern in patterns.items():
            if not re.fullmatch(pattern, getattr(self, field) or "", re.ASCII):
                raise ValueError(f"coatcheck: the cookie's {field} must match {pattern}")
        if self.same_site == "None" and self.insecure:
            raise ValueError("coatcheck: browsers drop a SameSite=None cookie that is not Secure: remove insecure")
        if self.partitioned and self.insecure:
            raise ValueError("coatcheck: browsers drop a Partitioned cookie that is not Secure: remove insecure")

    @property
    def full_name(self) -> str:
        name = self.name.removeprefix("__Host-").removeprefix("__Secure-")
        if self.insecure:
            return name
        return ("__Host-" if self.path == "/" and not self.domain else "__Secure-") + name


def is_token(value: str | None) -> TypeGuard[str]:
    return bool(value and _TOKEN.fullmatch(value))


def find_tokens(cookie: Cookie, header: str) -> list[str]:
    """Returns the cookie's values. There may be several: another app on the host may use the same name."""
    # Only ASCII space is trimmed: a name that starts with other space escapes the browser's rules for __Host-.
    pairs = (pair.strip(" \t").partition("=") for pair in header.split(";"))
    return [value for name, _, value in pairs if name == cookie.full_name and is_token(value)][:3]


def set_cookie(cookie: Cookie, token: str, max_age: int) -> str:
    """Returns a Set-Cookie value. No token clears the cookie; no max_age keeps it until the browser closes."""
    parts = [f"{cookie.full_name}={token}", f"Path={cookie.path}"]
    if cookie.domain:
        parts.append(f"Domain={cookie.domain}")
    if max_age or not token:
        parts.append(f"Max-Age={max_age}")
    if cookie.http_only:
        parts.append("HttpOnly")
    if not cookie.insecure:
        parts.append("Secure")
    if cookie.same_site:
        parts.append(f"SameSite={cookie.same_site}")
    if cookie.partitioned:
        parts.append("Partitioned")
    return "; ".join(parts)
