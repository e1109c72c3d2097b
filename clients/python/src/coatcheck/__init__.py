"""A client of coatcheck's private API. Sessions are in coatcheck.flask and coatcheck.asgi."""

from ._client import Client
from ._cookie import Cookie
from ._errors import Conflict, CrossOrigin, Error, MustConnect, SessionEnded, TooLarge, Unavailable

__all__ = [
    "Client",
    "Conflict",
    "Cookie",
    "CrossOrigin",
    "Error",
    "MustConnect",
    "SessionEnded",
    "TooLarge",
    "Unavailable",
]
