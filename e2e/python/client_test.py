"""The private API and a sign-in's tokens, against a real server and a provider that rotates refresh tokens."""

import json
import os
import threading
import time
import uuid
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import flask
import pytest
import requests
from authlib.integrations.flask_client import OAuth
from twin_apps import asgi_site, flask_site

from coatcheck import Client, Conflict, Error, MustConnect, SessionEnded
from coatcheck.flask import Sessions, session


class Provider(BaseHTTPRequestHandler):
    live, revoked = set(), []

    def do_POST(self):
        form = dict(parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        status, reply = 200, {}
        if self.path == "/revoke":
            self.revoked.extend(form["token"])
        elif "code" in form or form["refresh_token"][0] in self.live:
            self.live.difference_update(form.get("refresh_token", ()))
            reply = issue()
        else:
            status, reply = 400, {"error": "invalid_grant"}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


def issue():
    reply = {"access_token": uuid.uuid4().hex, "refresh_token": uuid.uuid4().hex, "token_type": "bearer"}
    Provider.live.add(reply["refresh_token"])
    return {**reply, "expires_in": 3600, "scope": "read", "unknown": {"field": 1}}


@pytest.fixture(scope="module")
def acme():
    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def options(acme, tmp_path_factory):
    config = tmp_path_factory.mktemp("config") / "coatcheck.yaml"
    urls = {"auth_url": acme + "/authorize", "token_url": acme + "/token", "revoke_url": acme + "/revoke"}
    config.write_text(json.dumps({"providers": {"acme": {**urls, "client_id": "id", "client_secret": "secret"}}}))
    return {"embedded": "memory", "config": config}


@pytest.fixture
def client(options):
    return Client(**options)


@pytest.fixture(params=["flask", "asgi"])
def browser(request, options):
    if request.param == "asgi":
        return asgi_site(True, **options)
    browser = flask_site(True, logins=False, user=lambda data: data.get("user_id"))
    Sessions(browser.site.app, user=lambda data: data.get("user_id"), **options)
    return browser


def token(session):
    return session.fresh_token("acme")


def test_sessions_by_token(client):
    guest = client.sign_in("", {"cart": ["hat"], "note": 1})
    ada = client.sign_in(7, {"name": "Ada"}, token=guest["token"], unset=["note"], max_seconds=600)
    assert (ada["user"], ada["data"]) == ("7", {"cart": ["hat"], "name": "Ada"})
    assert 0 < ada["cookie_max_age"] <= 600
    changed = client.change_session(ada["token"], {"n": None}, unset=["cart"], etag=ada["etag"])
    with pytest.raises(Conflict):
        client.change_session(ada["token"], {"n": 2}, etag=ada["etag"])
    renewed = client.renew_session(ada["token"])["token"]
    assert client.read_session(renewed)["data"] == changed["data"] == {"name": "Ada", "n": None}
    client.sign_out(renewed)
    for dead in (guest["token"], ada["token"], renewed, None, "", "é\r\nX: y"):
        assert client.read_session(dead) is None
        client.sign_out(dead)
        with pytest.raises(SessionEnded):
            client.change_session(dead, {"a": 1})


def test_a_users_sessions(client):
    user = "../é 1"
    phone, laptop = (client.sign_in(user, user_agent=agent, address="192.0.2.1") for agent in ("phone", "laptop"))
    assert {each["user_agent"] for each in client.list_sessions(user)} == {"phone", "laptop"}
    client.change_user_session(user, laptop["id"], {"a": 1})
    assert client.read_user_session(user, laptop["id"])["data"] == {"a": 1}
    assert [client.revoke_session(user, phone["id"]) for _ in range(2)] == [True, False]
    with pytest.raises(ValueError, match="empty"):
        client.revoke_session(user, "")  # which must not become "all of them"
    assert [each["id"] for each in client.list_sessions(user)] == [laptop["id"]]
    client.revoke_sessions(user)
    assert client.list_sessions(user) == []


def test_connections(client):
    reply = issue()
    client.store_connection("cy", "acme", reply, account_id="9")
    client.change_connection("cy", "acme", display_name="Cy")
    [listed] = client.list_connections("cy")
    assert (listed["state"], listed["account_id"], listed["display_name"]) == ("connected", "9", "Cy")
    assert client.token_details("cy", "acme")["scopes"] == ["read"]
    assert client.token("cy", "acme") == reply["access_token"]
    client.disconnect("cy", "acme")
    with pytest.raises(MustConnect):
        client.token("cy", "acme")
    with pytest.raises(Error, match="embedded"):
        client.link("cy", "acme")


def test_a_token_that_is_due_is_refreshed(client):
    reply = {**issue(), "expires_at": int(time.time()) - 10, "expires_in": None}
    client.store_connection("di", "acme", reply)
    assert client.token("di", "acme") == client.token("di", "acme") != reply["access_token"]


def test_authlibs_callback(acme, options):
    app = flask.Flask(__name__)
    client = Sessions(app, user=lambda data: data.get("user_id"), **options).client
    oauth, user_id = OAuth(app), "eve"
    oauth.register("acme", client_id="id", authorize_url=acme, access_token_url=acme + "/token")
    app.add_url_rule("/start", "start", lambda: oauth.acme.authorize_redirect("http://localhost/"))
    app.add_url_rule("/token", "token", lambda: session.fresh_token("acme"))

    @app.get("/connected")
    def connected():
        client.store_connection(user_id, "acme", oauth.acme.authorize_access_token())  # in Authlib's callback
        return ""

    @app.get("/signed-in")
    def signed_in():
        session.keep_tokens("acme", oauth.acme.authorize_access_token())
        session["user_id"] = user_id
        return ""

    browser = app.test_client()
    for callback in ("/connected", "/signed-in"):
        state = parse_qs(urlsplit(browser.get("/start").location).query)["state"][0]
        assert browser.get(callback, query_string={"code": "c", "state": state}).status_code == 200
    own = browser.get("/token")
    assert (own.status_code, len(own.text)) == (200, 32)
    token = client.token(user_id, "acme")  # at any time afterwards, even with no request
    assert own.text != token


@pytest.mark.parametrize("before", [None, "ada", "bob"])
@pytest.mark.parametrize("order", ["keep set", "set keep", "keep clear set", "set save keep", "keep save set"])
def test_tokens_go_to_whoever_signs_in(browser, before, order):
    reply = issue()
    browser.set(user_id=before, a=1)

    def sign_in(s):
        calls = {"keep": partial(s.keep_tokens, "acme", reply), "set": partial(s.update, user_id="ada")}
        for word in order.split():
            {**calls, "clear": s.clear, "save": s._save}[word]()
        return token(s)

    assert browser.value(sign_in) == browser.value(token) == reply["access_token"]


def test_tokens_from_a_failed_sign_in_are_dropped(browser, caplog):
    assert browser.run(lambda s: s.keep_tokens("acme", issue())).status == 200
    assert browser.run(token).status == 401
    browser.set(user_id="fay")
    browser.run(lambda s: [s.keep_tokens("acme", issue()), s.renew(), s.update(error="no such user")])
    with pytest.raises(MustConnect):
        browser.run(token)
    assert caplog.text.count("keep_tokens were dropped") == 2


def test_a_sessions_tokens_are_refreshed_and_revoked(browser):
    reply = {**issue(), "expires_at": int(time.time()) - 10, "expires_in": None}
    browser.run(lambda s: [s.keep_tokens("acme", reply), s.update(user_id="gil")])
    assert browser.value(token) == browser.value(token) != reply["access_token"]
    Provider.revoked.clear()
    browser.run(lambda s: s.clear())
    deadline = time.monotonic() + 20
    while not Provider.live.intersection(Provider.revoked):
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_template_sees_the_apps_keys(options):
    app = flask.Flask(__name__)
    Sessions(app, user=False, **options)
    with app.test_request_context():
        session.update(id=1, access_token=2, token=3, client=4, user=5)
        template = "{{ session.id }}{{ session.access_token }}{{ session.token }}{{ session.client }}{{ session.user }}"
        assert flask.render_template_string(template) == "12345"


def test_a_link_from_a_shared_server():
    client = Client()
    assert requests.get(client.link("hal", "acme"), allow_redirects=False).status_code in (200, 302, 303)
    with pytest.raises(Error, match="optional_scopes"):
        client.link("hal", "acme", scopes=["more"])
    with pytest.raises(Error, match="unknown, used or expired"):
        client.confirm("hal", "wrong")


def test_the_token_is_needed_only_at_the_first_call(monkeypatch, tmp_path):
    file = tmp_path / "token"
    file.write_text(os.environ["COATCHECK_ADMIN_TOKEN"] + "\n")
    monkeypatch.delenv("COATCHECK_ADMIN_TOKEN")
    client, browsers = Client(), [flask_site(True), asgi_site(True)]
    assert [each.request("GET", "/plain").status for each in browsers] == [200, 200]
    for call in (partial(client.list_sessions, "ada"), *(partial(each.set, a=1) for each in browsers)):
        with pytest.raises(Error, match="COATCHECK_ADMIN_TOKEN.*embedded"):
            call()
    monkeypatch.setenv("COATCHECK_ADMIN_TOKEN_FILE", str(tmp_path / "absent"))
    with pytest.raises(Error, match="cannot read COATCHECK_ADMIN_TOKEN_FILE"):
        client.list_sessions("ada")
    monkeypatch.setenv("COATCHECK_ADMIN_TOKEN_FILE", str(file))
    assert client.list_sessions("nobody") == []
