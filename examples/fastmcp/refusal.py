"""Lets a FastMCP tool answer with status 401, when the service has refused its user's token.

coatcheck then refreshes the token and repeats the call, or has the user connect again.
"""

from dataclasses import dataclass

from fastmcp.server.dependencies import get_http_request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_KEY = "coatcheck.refusal"


@dataclass
class _Refusal:
    reported: bool = False


def report_refusal() -> None:
    """Make the status of the current call 401. It is too late once the call's stream has had an event."""
    # A context variable would not do: a session's tools run outside the task of their request.
    get_http_request().scope[_KEY].reported = True


class PassOnRefusals:
    """ASGI middleware that holds an answer's status back until its body begins."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "POST":
            await self.app(scope, receive, send)
            return

        refusal = _Refusal()
        held: list[Message] = []
        started = False

        async def send_unless_refused(message: Message) -> None:
            nonlocal started
            if refusal.reported and not started:
                return
            held.append(message)
            if message["type"] != "http.response.start":
                started = True
                while held:
                    await send(held.pop(0))

        await self.app({**scope, _KEY: refusal}, receive, send_unless_refused)
        # Only now, since the repeat has the same JSON-RPC id, and the session must be done with that.
        if refusal.reported and not started:
            await Response(status_code=401)(scope, receive, send)
