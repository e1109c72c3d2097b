"""The options that every framework's middleware takes."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

from ._client import Client, ConfigOption, EmbeddedOption

UserOf = Callable[[Mapping[str, object]], object]
UserOption = UserOf | Literal[False] | None


def default_user(data: Mapping[str, object]) -> object:
    """Finds the user where Flask-Login, Flask's tutorial and Authlib's examples put them."""
    user = next((data[key] for key in ("_user_id", "user_id", "user") if data.get(key) is not None), None)
    if not isinstance(user, Mapping):
        return user
    for key in ("id", "sub"):
        if user.get(key) is not None:
            return user[key]
    raise ValueError('coatcheck: session["user"] has no "id" or "sub": pass user=, to say who is signed in')


class Settings:
    def __init__(
        self,
        secret: Callable[[], Any],
        /,
        client: Client | None = None,
        embedded: EmbeddedOption = False,
        config: ConfigOption = None,
        user: UserOption = None,
        adopt: bool = False,
        trusted_origins: Iterable[str] = (),
        last_wins: Iterable[str] = (),
    ) -> None:
        if client and any((embedded, config)):
            raise ValueError("coatcheck: give client, or embedded and config, and not both")
        if not (user is None or user is False or callable(user)):
            raise TypeError('coatcheck: user must be False, or a function such as lambda data: data.get("account")')
        self.client = client or Client(embedded=embedded, config=config, secret=secret)
        self.user = user
        self.adopt = adopt
        self.trusted_origins = _strings("trusted_origins", trusted_origins)
        self.last_wins = set(_strings("last_wins", last_wins))
        if not all(re.fullmatch(r"[\w+.-]+://[^/*?#\s]+/?", origin) for origin in self.trusted_origins):
            raise ValueError("coatcheck: trusted_origins must each be like https://app.example, with no path and no *")

    def user_in(self, data: Mapping[str, object]) -> str:
        """Returns "" for a guest."""
        if self.user is False:
            return ""
        user = (self.user or default_user)(data)
        return "" if user is None or user is False else str(user)


def _strings(option: str, values: Iterable[str]) -> list[str]:
    if isinstance(values, str):
        raise TypeError(f"coatcheck: write {option}=[{values!r}]")
    return list(values)
