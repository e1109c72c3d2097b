"""One app for Flask and one for FastAPI, each of which runs on its framework's own sessions or on ours.

A test hands the app a function, and the app runs it on the session inside a request.
"""

import inspect
import json
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import parsedate_to_datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import fastapi
import flask
import flask_login
import starlette.middleware.sessions
from authlib.integrations import flask_client, starlette_client
from flask_socketio import SocketIO
from flask_wtf.csrf import CSRFProtect
from starlette.testclient import TestClient

from coatcheck.asgi import SessionMiddleware
from coatcheck.flask import Sessions

ORIGIN = "https://shop.example.test"


class User(flask_login.UserMixin):
    def __init__(self, id):
        self.id = id


class TokenEndpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'{"access_token": "a1", "token_type": "Bearer"}')


@cache
def provider():
    server = HTTPServer(("127.0.0.1", 0), TokenEndpoint)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    return {"client_id": "id", "client_secret": "secret", "authorize_url": url, "access_token_url": url}


class Browser:
    """Keeps cookies by hand, so that a test can copy and plant them. It never drops one for its age."""

    def __init__(self, site, cookies=()):
        self.site, self.cookies = site, dict(cookies)

    def copy(self):
        return Browser(self.site, self.cookies)

    def header(self):
        return {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}

    def request(self, method, path, headers=()):
        # In a thread of its own, so that one request can be made in the middle of another.
        with ThreadPoolExecutor(1) as thread:
            reply = thread.submit(self.site.send, method, path, {**self.header(), **dict(headers)}).result()
        reply.cookies = {}
        for line in reply.set_cookies:
            (name, value), *rest = (part.strip().partition("=")[::2] for part in line.split(";"))
            attributes = {key.lower(): text.lower() for key, text in rest}
            expires, max_age = attributes.pop("expires", None), attributes.pop("max-age", None)
            seconds = max_age or (expires and parsedate_to_datetime(expires).timestamp() - time.time())
            attributes["minutes"] = None if seconds is None else max(0, round(float(seconds) / 60))
            reply.cookies[name] = attributes
            if seconds is not None and float(seconds) <= 0:
                self.cookies.pop(name, None)
            else:
                self.cookies[name] = value
        reply.cookie = next((c for name, c in reply.cookies.items() if name != "remember_token"), None)
        return reply

    def run(self, step, method="POST", path="/run", headers=()):
        self.site.steps.append(step)
        return self.request(method, f"{path}?step={len(self.site.steps) - 1}", headers)

    def value(self, step=dict):
        reply = self.run(step)
        assert reply.status == 200, reply.text
        return json.loads(reply.text)

    def set(self, **values):
        return self.run(lambda s: s.update(values))


def flask_site(ours, config=(), later=(), logins=True, manage_session=True, **options):
    app = flask.Flask(__name__)
    app.config.update(SECRET_KEY="secret", TESTING=True, WTF_CSRF_CHECK_DEFAULT=False, WTF_CSRF_SSL_STRICT=False)
    app.config.update(config)
    if ours:
        Sessions(app, **options)
    app.config.update(later)
    if logins:
        flask_login.LoginManager(app).user_loader(User)
    csrf, acme = CSRFProtect(app), flask_client.OAuth(app).register("acme", **provider())
    site = SimpleNamespace(app=app, steps=[], io=SocketIO(app, manage_session=manage_session, async_mode="threading"))

    @app.route("/run", methods=["GET", "POST"])
    def run():
        return json.dumps(site.steps[int(flask.request.args["step"])](flask.session), default=repr)

    app.add_url_rule("/plain", "plain", lambda: ("", {"Vary": "Accept", "Cache-Control": "max-age=5"}))
    app.add_url_rule("/form", "form", lambda: csrf.protect() or "", methods=["POST"])
    app.add_url_rule("/oauth", "oauth", lambda: acme.authorize_redirect(ORIGIN + "/back"))
    app.add_url_rule("/back", "back", lambda: acme.authorize_access_token()["access_token"])
    app.register_error_handler(flask_client.OAuthError, lambda e: (e.error, 400))
    site.io.on_event("run", lambda step: site.steps[step](flask.session))

    def send(method, path, headers):
        r = app.test_client(use_cookies=False).open(path, base_url=ORIGIN, method=method, headers=headers)
        cookies = r.headers.getlist("Set-Cookie")
        return SimpleNamespace(status=r.status_code, text=r.text, headers=r.headers, set_cookies=cookies)

    site.send = send
    return Browser(site)


def event(browser, *steps):
    """Runs each step in a Socket.IO event of one connection."""
    site = browser.site
    socket, results = site.io.test_client(site.app, headers=browser.header()), []
    for step in steps:
        site.steps.append(step)
        results.append(socket.emit("run", len(site.steps) - 1, callback=True))
    return results


def asgi_site(ours, *arguments, **options):
    app = fastapi.FastAPI()
    if ours:
        options.setdefault("user", lambda data: data.get("user_id"))
    middleware = SessionMiddleware if ours else starlette.middleware.sessions.SessionMiddleware
    app.add_middleware(middleware, "secret", *arguments, **options)
    site, acme = SimpleNamespace(app=app, steps=[]), starlette_client.OAuth().register("acme", **provider())
    app.add_exception_handler(starlette_client.OAuthError, lambda _, e: fastapi.Response(e.error, 400))

    async def take(step, session):
        result = site.steps[step](session)
        return json.dumps(await result if inspect.isawaitable(result) else result, default=repr)

    @app.api_route("/run", methods=["GET", "POST"])
    async def run(request: fastapi.Request, step: int):
        return fastapi.Response(await take(step, request.session))

    @app.get("/plain")
    def plain():
        return fastapi.Response(headers={"Vary": "Accept", "Cache-Control": "max-age=5"})

    @app.get("/oauth")
    async def oauth(request: fastapi.Request):
        return await acme.authorize_redirect(request, ORIGIN + "/back")

    @app.get("/back")
    async def back(request: fastapi.Request):
        return fastapi.Response((await acme.authorize_access_token(request))["access_token"])

    @app.websocket("/socket")
    async def socket(websocket: fastapi.WebSocket, step: int):
        await websocket.accept()
        await websocket.send_text(await take(step, websocket.session))
        await websocket.close()

    def send(method, path, headers):
        r = TestClient(app, ORIGIN, follow_redirects=False).request(method, path, headers=headers)
        cookies = r.headers.get_list("Set-Cookie")
        return SimpleNamespace(status=r.status_code, text=r.text, headers=r.headers, set_cookies=cookies)

    site.send = send
    return Browser(site)


def on_websocket(browser, step, headers=()):
    browser.site.steps.append(step)
    url = re.sub("^http", "ws", ORIGIN) + f"/socket?step={len(browser.site.steps) - 1}"
    with TestClient(browser.site.app).websocket_connect(url, headers={**browser.header(), **dict(headers)}) as socket:
        return json.loads(socket.receive_text())
