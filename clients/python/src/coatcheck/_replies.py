"""What the private API answers. Times are Unix seconds."""

from typing import Any, Literal, NotRequired, TypedDict


class AppSession(TypedDict):
    token: NotRequired[str]
    """If there is one, put it in the cookie."""
    id: str
    user: str
    """Empty for a guest."""
    data: dict[str, Any]
    created_at: int
    expires_at: int
    cookie_max_age: int
    """0 is a cookie that ends with the browser."""
    etag: str


class UserSession(TypedDict):
    id: str
    created_at: int
    last_seen: int
    expires_at: int
    address: str
    user_agent: str
    client: NotRequired[str]
    """The name of the MCP client that holds it."""
    data: NotRequired[dict[str, Any]]
    """A list has no data."""


class Account(TypedDict, total=False):
    account_id: str
    username: str
    display_name: str
    email: str


class Token(Account):
    access_token: str
    token_type: Literal["Bearer"]
    expires_at: int | None
    scopes: NotRequired[list[str]]
    extra: NotRequired[dict[str, str]]


class Connection(Account):
    provider: str
    state: Literal["connected", "failing", "needs_consent", "unreadable"]
    expires_at: int | None
    kept_until: int
    scopes: NotRequired[list[str]]


class Confirmed(Account):
    user: str
    provider: str
    replaced: NotRequired[Account]
