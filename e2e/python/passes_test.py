"""Passes and labelled accounts, through a token route of a real server."""

import json
import os
import socket
import subprocess
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest
import requests
from django_site import django_browser, engine
from twin_apps import asgi_site, flask_site

from coatcheck import Client, Error, MustConnect, Unavailable

ROUTES = ["/api/"]


class Service(BaseHTTPRequestHandler):
    """It answers a refresh token or a code, X, with the access token "X+". Its API says which token it got."""

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        [given] = form.get("refresh_token") or form["code"]
        self.answer({"access_token": given + "+", "token_type": "Bearer", "expires_in": 3600})

    def do_GET(self):
        self.answer(self.headers["Authorization"].removeprefix("Bearer "))

    def answer(self, value):
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(value).encode())


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return f"127.0.0.1:{spare.getsockname()[1]}"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    service = ThreadingHTTPServer(("127.0.0.1", 0), Service)
    threading.Thread(target=service.serve_forever, daemon=True).start()
    at, public, private = f"http://127.0.0.1:{service.server_port}", free_address(), free_address()
    settings = {
        "public_url": f"http://{public}",
        "listen": public,
        "admin_listen": private,
        "admin_token": "t" * 16,
        "store": "memory:",
        "providers": {"acme": {"auth_url": at, "token_url": at, "client_id": "id", "client_secret": "secret"}},
        "routes": [{"path": "/api/", "upstream": at + "/v1/", "token": "acme", "app_passes": True}],
    }
    config = tmp_path_factory.mktemp("config") / "coatcheck.yaml"
    config.write_text(json.dumps(settings))
    client = Client(f"http://{private}", settings["admin_token"])

    def call(made, method="GET"):
        """Returns the token that the service saw, or the status of a refusal."""
        headers = {"Authorization": "Bearer " + made["pass"]}
        response = requests.request(method, f"http://{public}/api/issues", headers=headers, timeout=20)
        return response.json() if response.ok else response.status_code

    with service, subprocess.Popen([os.environ["COATCHECK_BINARY"], "serve", "--config", config], env={}) as server:
        while server.poll() is None:
            with suppress(Unavailable):
                client.list_sessions("anyone")
                break
            time.sleep(0.01)
        yield SimpleNamespace(client=client, call=call)
        server.terminate()
        service.shutdown()


def test_a_pass_is_made_listed_and_revoked(site):
    client = site.client
    session_id = client.sign_in(7)["id"]
    client.store_connection(7, "acme", {"access_token": "usual"})
    made = client.create_pass(7, session_id, "/api/", name="report", methods={"GET"}, expires_in=60)
    assert (made["name"], made["expires_at"] - made["created_at"]) == ("report", 60)
    assert client.list_passes(7, session_id) == [{key: made[key] for key in made if key != "pass"}]
    assert (site.call(made), site.call(made, "POST")) == ("usual", 403)

    with pytest.raises(ValueError, match="empty"):
        client.revoke_pass(7, session_id, "")
    assert [client.revoke_pass(7, session_id, made["id"]) for _ in range(2)] == [True, False]
    assert site.call(made) == 401
    # An empty list must not come to mean all.
    for field, wrong in {"routes": ["/other/"], "methods": [], "tools": (), "expires_in": 0, "method": "GET"}.items():
        with pytest.raises(Error, match=f"coatcheck: {field} "):
            client.create_pass(7, session_id, **{"routes": ROUTES, field: wrong})
    assert client.list_passes(7, session_id) == []


def test_each_call_takes_an_account(site):
    client, label = site.client, "Büro & a+b/c"
    client.store_connection("cy", "acme", {"access_token": "usual"})
    client.store_connection("cy", "acme", {"access_token": "a", "refresh_token": "r"}, account=label, username="cy")
    client.change_connection("cy", "acme", account=label, email="cy@example.com")
    token = client.token_details("cy", "acme", account=label)
    assert (token["access_token"], token["username"], token["email"]) == ("a", "cy", "cy@example.com")
    assert client.token("cy", "acme", rejected="a", account=label) == "r+"
    assert [each.get("account") for each in client.list_connections("cy")] == [None, label]
    assert site.call(client.create_pass("cy", client.sign_in("cy")["id"], ROUTES, accounts={"acme": label})) == "r+"

    with pytest.raises(Error, match="account must be"):
        client.disconnect("cy", "acme", account="")
    client.disconnect("cy", "acme", account=label)
    with pytest.raises(MustConnect):
        client.token("cy", "acme", account=label)

    def follow(url, **query):
        location = browser.get(url, params=query, allow_redirects=False).headers["Location"]
        return {name: value for name, [value] in parse_qs(urlsplit(location).query).items()}

    with requests.Session() as browser:
        asked = follow(client.link("cy", "acme", "https://shop.example.test/back", account=label))
        code = follow(asked["redirect_uri"], code="c", state=asked["state"])["code"]
    assert client.confirm("cy", code)["account"] == label
    assert (client.token("cy", "acme", account=label), client.token("cy", "acme")) == ("c+", "usual")


@pytest.fixture(params=["flask", "asgi", "django", "async django"])
def run(request, site):
    """Returns a function that, in one request, makes a change and then calls a method of the session."""
    options = {"client": site.client, "user": lambda data: data.get("user_id")}
    browsers = {"flask": lambda: flask_site(True, logins=False, **options), "asgi": lambda: asgi_site(True, **options)}

    def run(method, *arguments, after=lambda session: None, **keywords):
        def step(session):
            after(session)
            return getattr(session, method)(*arguments, **keywords)

        async def async_step(django_request):
            after(django_request.session)
            return await getattr(django_request.session, "a" + method)(*arguments, **keywords)

        reply = browser.run(async_step, path="/async") if request.param == "async django" else browser.run(step)
        return json.loads(reply.text) if reply.status == 200 else reply.status

    with engine(True, COATCHECK=options):
        browser = browsers.get(request.param, django_browser)()
        yield run


def test_a_requests_own_session_makes_a_pass(site, run):
    site.client.store_connection("ada", "acme", {"access_token": "usual"})
    site.client.store_connection("ada", "acme", {"access_token": "a", "refresh_token": "r"}, account="work")
    assert run("create_pass", ROUTES) == 401
    assert run("create_pass", ROUTES, after=lambda s: s.update({"cart": 1})) == 401

    first = run("create_pass", ROUTES, methods=["GET"], after=lambda s: s.update({"user_id": "ada"}))
    assert (site.call(first), site.call(first, "POST")) == ("usual", 403)
    assert run("fresh_token", "acme", account="work") == "a"
    assert run("fresh_token", "acme", rejected="a", account="work") == "r+"
    assert site.call(run("create_pass", ROUTES, accounts={"acme": "work"})) == "r+"

    def bob_signs_in(session):
        session.keep_tokens("acme", {"access_token": "old", "refresh_token": "kept", "expires_at": 1})
        session["user_id"] = "bob"

    second = run("create_pass", ROUTES, after=bob_signs_in)
    assert (site.call(first), site.call(second)) == (401, "kept+")
    assert run("create_pass", ROUTES, after=lambda _: site.client.revoke_sessions("bob")) == 401
    assert site.call(second) == 401
