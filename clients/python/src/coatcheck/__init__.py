"""A client of coatcheck's private API. Sessions are in coatcheck.flask, coatcheck.asgi and coatcheck.django."""

from ._client import Client
from ._cookie import Cookie
from ._errors import Conflict, CrossOrigin, Error, MustConnect, NotSignedIn, SessionEnded, TooLarge, Unavailable
from ._replies import Account, AppSession, Confirmed, Connection, NewPass, Pass, PassOptions, Token, UserSession

__all__ = [
    "Account",
    "AppSession",
    "Client",
    "Confirmed",
    "Conflict",
    "Connection",
    "Cookie",
    "CrossOrigin",
    "Error",
    "MustConnect",
    "NewPass",
    "NotSignedIn",
    "Pass",
    "PassOptions",
    "SessionEnded",
    "Token",
    "TooLarge",
    "Unavailable",
    "UserSession",
]
