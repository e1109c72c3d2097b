"""What our sessions promise beyond the frameworks' own, against a real server."""

import gc
import os
import socket
import threading
import time
import warnings
from contextlib import suppress
from functools import partial
from urllib.parse import urlsplit

import flask
import pytest
from fastapi import Request
from flask_login import confirm_login, current_user, encode_cookie, login_fresh, login_user, logout_user
from starlette.websockets import WebSocketDisconnect
from twin_apps import User, asgi_site, event, flask_site, on_websocket

from coatcheck import Client, Cookie, CrossOrigin, Unavailable
from coatcheck.flask import Sessions

SIBLING = "https://blog.example.test"


@pytest.fixture(params=["flask", "asgi"])
def site(request):
    build = partial(flask_site, logins=False) if request.param == "flask" else asgi_site
    return partial(build, True, user=lambda data: data.get("user_id"))


def name(_):
    return current_user.get_id()


def overlapped(browser, step, method="POST", **theirs):
    """Runs step, and lets another request store its values before ours are."""
    return browser.run(lambda s: [step(s), browser.copy().set(**theirs).status], method).status


def test_an_unknown_login_is_refused(site):
    with pytest.raises(RuntimeError, match="user=False"):
        site(user=None).set(account="ada")
    assert site(user=False).set(account="ada").status == 200


@pytest.mark.parametrize("login", [{"user_id": 1}, {"user": "1"}, {"user": {"sub": "1"}}])
def test_the_usual_keys_need_no_option(site, login):
    browser = site(user=None)
    assert browser.run(lambda s: [s.update(note="x"), s.pop("note")]).cookie is None
    browser.set(**login)
    browser.set(cart="hat")
    assert browser.value() == {**login, "cart": "hat"}
    Client().revoke_sessions("1")
    assert browser.value() == {}


def test_a_stored_guest_who_names_a_user_is_ended(site):
    before, after = site(user=False), site()
    before.set(user_id="ada")
    after.cookies = dict(before.cookies)
    assert (after.value(), after.cookies, before.value()) == ({}, {}, {})


def test_other_origins(site):
    browser, trusting = site(), site(trusted_origins=[SIBLING])
    assert browser.run(dict, headers={"Origin": SIBLING}).status == 200  # it has no cookie
    for each in (browser, trusting):
        each.set(user_id="ada")
    assert browser.run(pytest.fail, headers={"Origin": SIBLING}).status == 403
    assert browser.run(pytest.fail, headers={"Sec-Fetch-Site": "same-site"}).status == 403
    assert browser.run(dict, "GET", headers={"Origin": SIBLING}).status == 200
    assert browser.run(dict, headers={"Origin": "https://shop.example.test"}).status == 200
    assert trusting.run(dict, headers={"Origin": SIBLING}).status == 200


@pytest.mark.parametrize("option", [{"trusted_origins": ["*"]}, {"last_wins": "cart"}, {"user": "account"}])
def test_bad_options(site, option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        site(**option).value()


@pytest.mark.parametrize(
    "step",
    [
        lambda s: s["cart"].append("mine"),
        lambda s: s.update(cart=[*s.get("cart"), "mine"]),
        lambda s: s.update(cart=[*dict(s)["cart"], "mine"]),
        lambda s: s.pop("cart"),
        lambda s: s.setdefault("new", "mine"),
    ],
)
def test_a_lost_update_is_refused(site, step, caplog):
    theirs = {"cart": ["theirs"], "new": "theirs"}
    for options, method, status in (({}, "POST", 409), ({}, "GET", 200), ({"last_wins": theirs}, "POST", 200)):
        browser = site(**options)
        browser.set(cart=[])
        caplog.clear()
        assert overlapped(browser, step, method, **theirs) == status
        assert (browser.value() == theirs) == (not options)
        assert ("update" in caplog.text) == (not options)


def test_a_plain_assignment_wins(site):
    browser = site()
    browser.set(n=0)
    assert overlapped(browser, lambda s: [s.update(n=1), s["n"]], n=2) == 200
    assert browser.value() == {"n": 1}


@pytest.mark.parametrize("sign_in", [lambda s: s.update(user={"id": "bob"}), lambda s: s["user"].update(id="bob")])
def test_the_last_users_data_goes_at_once(site, sign_in):
    browser, bobs = site(user=None), {"user": {"id": "bob"}, "theme": "dark"}
    browser.set(user={"id": "ada"}, cart=["hat"], theme="dark")
    assert browser.value(lambda s: [s.update(theme="dark"), sign_in(s), s.pop("cart", 0), dict(s)])[2:] == [0, bobs]
    assert browser.value() == bobs


@pytest.mark.parametrize("logout", [lambda s: s.clear(), lambda s: s.pop("user_id")])
def test_a_write_after_logout_starts_the_next_session(site, logout):
    browser = site(user=None)
    browser.set(user_id="ada", token="hers")
    copy = browser.copy()
    browser.run(lambda s: [s.update(token="hers, refreshed"), logout(s), s.setdefault("token", "new")])
    assert (browser.value(), copy.value()) == ({"token": "new"}, {})


@pytest.mark.parametrize(("method", "status"), [("POST", 409), ("GET", 200)])
def test_a_session_that_ends_meanwhile(site, method, status):
    browser = site()
    browser.set(user_id="eve")
    reply = browser.run(lambda s: [Client().revoke_sessions("eve"), s.update(a=1)], method)
    assert (reply.status, reply.cookie, browser.value()) == (status, None, {})


def test_ten_megabytes(site):
    browser = site()
    browser.set(user_id="ada")
    assert browser.set(big="x" * 10_000_000).status == 413
    assert browser.run(lambda s: [s.clear(), s.update(big="x" * 10_000_000)]).status == 413
    assert browser.value() == {}


def test_a_server_that_comes_back(site):
    def relay(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)

    def come_back():
        server = urlsplit(os.environ["COATCHECK_URL"])
        listener.listen()
        with listener.accept()[0] as near, socket.create_connection((server.hostname, server.port)) as far:
            threading.Thread(target=relay, args=(far, near), daemon=True).start()
            relay(near, far)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    with socket.socket() as listener:
        listener.bind(address)
        browser = site(client=Client(f"http://127.0.0.1:{address[1]}"))

        def restart_and_write(session):
            timer = threading.Timer(0.1, come_back)
            timer.daemon = True
            timer.start()
            session["a"] = 1

        assert browser.run(restart_and_write).status == 200
        assert browser.value() == {"a": 1}


def test_no_socket_is_left_unclosed():
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        assert flask_site(True).set(a=1).status == 200
        Client().revoke_sessions("nobody")
        gc.collect()
    assert [w for w in caught if w.category is ResourceWarning] == []


def test_a_permanent_session_slides():
    browser = flask_site(True, {"PERMANENT_SESSION_LIFETIME": 3})
    browser.run(lambda s: [login_user(User("ada")), setattr(s, "permanent", True)])
    deadline, cookies = time.monotonic() + 4, 0
    while time.monotonic() < deadline:
        time.sleep(0.2)
        reply = browser.run(name, "GET")
        assert reply.text == '"ada"'
        cookies += len(reply.cookies)
    assert cookies


def test_a_sliding_cookie_does_not_overwrite_a_newer_one():
    browser = flask_site(True, {"PERMANENT_SESSION_LIFETIME": 3})
    browser.run(lambda s: [login_user(User("ada")), setattr(s, "permanent", True)])
    time.sleep(1.6)
    reply = browser.run(lambda s: [bool(s._set_cookie), browser.copy().run(lambda s: s.renew()).status], "GET")
    assert (reply.text, reply.cookie) == ("[true, 200]", None)


@pytest.mark.parametrize("config", [{}, {"REMEMBER_COOKIE_REFRESH_EACH_REQUEST": True}])
@pytest.mark.parametrize("end", [lambda s: logout_user(), lambda s: Client().revoke_sessions("rae")])
def test_remember_me_can_be_ended(config, end):
    browser = flask_site(True, config)
    assert list(browser.run(lambda s: login_user(User("rae"), remember=True)).cookies) == ["__Host-session"]
    browser.cookies["remember_token"] = browser.value(lambda s: encode_cookie("rae"))
    copy = browser.copy()
    browser.run(end)
    assert (browser.value(name), copy.value(name)) == (None, None)


def test_clear_ends_remember_me_within_its_request():
    browser = flask_site(True)
    browser.run(lambda s: login_user(User("ada"), remember=True))
    assert (browser.value(lambda s: [s.clear(), name(s)]), browser.value(name)) == ([None, None], None)


@pytest.mark.parametrize("user", ["ada", "bob"])
def test_an_event_cannot_sign_in(user):
    browser = flask_site(True, manage_session=False)
    browser.run(lambda s: [login_user(User("ada")), s.update(a=1)])
    with pytest.raises(RuntimeError, match="needs a new cookie"):
        event(browser, lambda s: s.update(_user_id=user))
    event(browser, lambda s: s.update(a=s["a"] + 1))
    assert browser.value(lambda s: [name(s), s["a"]]) == ["ada", 2]
    event(browser, lambda s: logout_user())
    assert browser.value(name) is None


@pytest.mark.parametrize("manage_session", [True, False])
def test_an_event_does_not_take_a_failure_for_a_guest(manage_session):
    browser = flask_site(True, manage_session=manage_session, client=Client("unix:absent.sock"))
    browser.cookies["__Host-session"] = "token"
    with pytest.raises(Unavailable):
        event(browser, name)
    browser = flask_site(True, manage_session=manage_session)
    browser.run(lambda s: login_user(User("ada")))
    headers = {**browser.header(), "Origin": SIBLING, "Upgrade": "websocket"}
    browser.header = lambda: headers
    with pytest.raises(CrossOrigin):
        event(browser, name)


def test_websockets():
    browser = asgi_site(True)
    browser.set(user_id="ada")
    for change in ({"user_id": "ada"}, {"user_id": "bob"}):
        with pytest.raises(RuntimeError, match="needs a new cookie"):
            on_websocket(browser, lambda s, change=change: s.update(change) or s.save())
    on_websocket(browser, lambda s: s.update(a=1) or s.save())
    assert browser.value() == {"user_id": "ada", "a": 1}
    with pytest.raises(WebSocketDisconnect):
        on_websocket(browser, pytest.fail, {"Origin": SIBLING})


def test_settings_that_cannot_be_obeyed():
    class Custom(Sessions):
        def should_set_cookie(self, app, session):
            return False

    with pytest.raises(TypeError, match="should_set_cookie"):
        Custom(flask.Flask(__name__))
    with pytest.raises(ValueError, match="SESSION_COOKIE_SECURE"):
        flask_site(True, {"SESSION_COOKIE_SECURE": True}, cookie=Cookie(insecure=True))
    with pytest.raises(ValueError, match="either cookie="):
        asgi_site(True, path="/a", cookie=Cookie()).value()


def test_a_remembered_sign_in_stops_being_fresh(monkeypatch):
    def state(_):
        return [current_user.get_id(), login_fresh()]

    remembered, other = flask_site(True), flask_site(True)
    remembered.run(lambda s: login_user(User("ada"), remember=True))
    other.run(lambda s: login_user(User("ada")))
    for hours in (3, 6):
        assert remembered.value(state) == ["ada", True]
        monkeypatch.setattr("coatcheck.flask.time", lambda hours=hours: time.time() + hours * 3600)
        assert (remembered.value(state), other.value(state)) == (["ada", False], ["ada", True])
        remembered.run(lambda s: confirm_login())


def test_update_in_an_endpoint_that_is_not_async():
    browser = asgi_site(True)

    @browser.site.app.post("/count")
    def count(request: Request):
        request.session.update(lambda data: data.update(n=data.get("n", 0) + 1))

    assert [browser.request("POST", "/count").status for _ in range(2)] == [200, 200]
    assert browser.value() == {"n": 2}


def test_a_key_that_is_not_text(site):
    with pytest.raises(TypeError, match="key must be a str"):
        site().run(lambda s: s.update({1: "a"}))


@pytest.mark.parametrize("logout", [lambda s: s.clear(), lambda s: s.pop("user_id")])
def test_a_logout_that_is_sent_twice(site, logout):
    browser = site()
    browser.set(user_id="ada")
    reply = browser.run(lambda s: [logout(s), browser.copy().run(logout).status])
    assert (reply.status, browser.value()) == (200, {})
