"""What the private API takes and answers. Times are Unix seconds."""

from collections.abc import Iterable, Mapping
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
    account: NotRequired[str]
    """Its label. The usual account has none."""
    state: Literal["connected", "failing", "needs_consent", "unreadable"]
    expires_at: int | None
    kept_until: int
    scopes: NotRequired[list[str]]


class Confirmed(Account):
    user: str
    provider: str
    account: NotRequired[str]
    replaced: NotRequired[Account]


class PassOptions(TypedDict, total=False):
    name: str
    """The default is the admin token's name."""
    expires_in: int
    """Seconds, up to a day. The default is an hour."""
    methods: Iterable[str]
    tools: Iterable[str]
    """On mcp routes, only these tools, such as "list_*"."""
    accounts: Mapping[str, str]
    """A label for each provider at which it is not to use the usual account."""


class Pass(TypedDict):
    id: str
    """It is no secret."""
    name: str
    routes: list[str]
    methods: NotRequired[list[str]]
    tools: NotRequired[list[str]]
    created_at: int
    expires_at: int
    last_used: int | None


# A class cannot declare a key that is a keyword.
_Secret = TypedDict("_Secret", {"pass": str})


class NewPass(Pass, _Secret):
    """Under "pass" is the secret, which the job sends as Authorization: Bearer. No other call returns it."""
