"""Each scenario runs on the framework's own sessions and on ours, and must give the same result."""

import copy
import os
import time
import uuid
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import flask
import flask_login
import pytest
from flask_login import current_user, login_user, logout_user
from flask_wtf.csrf import generate_csrf
from markupsafe import Markup
from twin_apps import User, asgi_site, event, flask_site, on_websocket

# The scenarios that are meant to differ, and the words that say so in the framework's part of docs/reference/python.md.
DIFFERENCES = {
    "cookie_name": "The cookie's name gets a prefix",
    "default_cookie": "The cookie is `Secure`",
    "copy_after_logout": "A copy of the cookie stops working",
    "next_user": "Their data is dropped at once",
    "change_inside_a_value": "A change inside a value is stored",
    "overlapping_changes": "gets 409",
    "sibling_origin": "gets 403",
    "caching_of_a_cookie": "`Cache-Control: private, no-store`",
    "emptied_by_pop": "Removing a guest's last key leaves the cookie",
    "insecure_set_before": "only if you set it after `Sessions(app)`",
    "remember_cookie": "Its own cookie is never sent or believed",
    "freshness_after_a_restart": "stays fresh",
    "sign_in_by_event": "raises an error in an event",
    "no_secret_key": "Sessions work without `SECRET_KEY`",
    "cookie_on_each_request": "sent again only now and then",
    "max_age_of_zero": "`max_age=0` raises",
}
SITES = {"Flask": flask_site, "Starlette and FastAPI": asgi_site}
CASES = []


def scenario(*frameworks):
    def add(function):
        CASES.extend(pytest.param(name, function, id=f"{name.split()[0]}-{function.__name__}") for name in frameworks)
        return function

    return add


both, in_flask, in_asgi = scenario(*SITES), scenario("Flask"), scenario("Starlette and FastAPI")


@pytest.mark.parametrize(("framework", "run"), CASES)
def test_same_result(framework, run):
    original, ours = (list(run(partial(SITES[framework], is_ours))) for is_ours in (False, True))
    assert original
    if words := DIFFERENCES.get(run.__name__):
        assert ours != original, "this no longer differs"
        assert words in manual("What differs from all three") + manual(framework)
    else:
        assert ours == original


def test_each_difference_has_a_scenario():
    assert DIFFERENCES.keys() <= {case.values[1].__name__ for case in CASES}


def manual(heading):
    return Path(os.environ["MANUAL"]).read_text().split(f"\n### {heading}\n")[1].split("\n##")[0]


def attempt(step):
    def guarded(*arguments):
        try:
            return step(*arguments)
        except (KeyError, RuntimeError, ValueError) as e:
            return type(e).__name__

    return guarded


def permanent(session):
    session.permanent = True


def name(_):
    return current_user.get_id()


@both
def dict_methods(site):
    browser = site()
    for step in (
        lambda s: [bool(s), len(s), s.get("a"), s.get("a", 1), "a" in s],
        lambda s: s.update({"a": 1, "b": [2], "c": None}, d={"é": 1.5}, e=2**70),
        lambda s: s.update([("f", ""), ("g", True)]),
        lambda s: [s.setdefault("a", 5), s.setdefault("h", 6), s.pop("b"), s.pop("b", 7)],
        lambda s: [sorted(s), sorted(s.keys()), sorted(map(str, s.values())), dict(s.items()), {**s}, s.copy()],
        lambda s: [copy.deepcopy(dict(s)), s == dict(s), isinstance(s, dict)],
        lambda s: s["none"],
        lambda s: s.pop("none"),
        lambda s: s.__delitem__("none"),
        lambda s: s.__delitem__("a"),
        lambda s: [s.clear(), s.update(z=1)],
        lambda s: s.clear(),
    ):
        yield browser.value(attempt(step)), browser.value()


@both
def accessed_and_modified(site):
    browser = site()
    for step in (lambda s: s.get("a"), lambda s: s.update(a=1), lambda s: s.setdefault("a"), lambda s: s.pop("b", 0)):
        yield browser.value(lambda s, step=step: [s.modified, step(s), s.accessed, s.modified])


@both
def vary(site):
    browser = site(logins=False, **({"user": False} if site.args[0] else {})) if site.func is flask_site else site()
    for _ in range(2):
        yield [browser.request("GET", "/plain").headers.get(header) for header in ("Vary", "Cache-Control")]
        yield browser.run(dict, "GET").headers.get("Vary"), browser.run(dict).cookie
        yield browser.set(a=1).headers.get("Vary")


@both
def clearing_removes_the_cookie(site):
    browser = site()
    yield browser.set(a=1).cookie["minutes"], browser.run(lambda s: s.clear()).cookie["minutes"], browser.cookies


@both
def a_cookie_that_is_junk(site):
    browser = site()
    browser.cookies = {"session": "junk", "__Host-session": "junk"}
    yield browser.value(), browser.set(a=1).status, browser.value()


@both
def logout_key_by_key(site):
    browser = site()
    browser.set(user_id="ada", name="Ada", id_token="t")
    yield browser.value(lambda s: [s.pop("user_id"), s.__delitem__("name"), s.pop("id_token")]), browser.value()


@both
def authlib(site):
    browser = site()
    state = parse_qs(urlsplit(browser.request("GET", "/oauth").headers["Location"]).query)["state"][0]
    for sent in ("wrong", state, state):
        reply = browser.request("GET", f"/back?code=c&state={sent}")
        yield reply.status, reply.text


@both
def cookie_name(site):
    yield list(site().set(a=1).cookies)


@both
def default_cookie(site):
    yield site().set(a=1).cookie


@both
def copy_after_logout(site):
    browser = site()
    browser.set(user_id="ada")
    thief = browser.copy()
    browser.run(lambda s: s.clear())
    yield thief.value()


@both
def next_user(site):
    browser = site()
    browser.set(user_id="ada", cart="hat")
    yield browser.value(lambda s: [s.update(user_id="bob"), dict(s)])


@both
def change_inside_a_value(site):
    browser = site()
    browser.set(cart=[])
    yield browser.value(lambda s: s["cart"].append("hat")), browser.value()


@both
def overlapping_changes(site):
    browser = site()
    browser.set(n=0)
    yield browser.run(lambda s: s.update(n=s["n"] + 1, other=browser.copy().set(n=5).status)).status


@both
def sibling_origin(site):
    browser = site()
    browser.set(a=1)
    yield browser.run(dict, headers={"Origin": "https://blog.example.test"}).status


@both
def caching_of_a_cookie(site):
    yield site().set(a=1).headers.get("Cache-Control")


@both
def emptied_by_pop(site):
    browser = site()
    browser.set(a=1)
    yield browser.run(lambda s: s.pop("a")).cookie


@in_flask
def cookie_settings(site):
    for settings in (
        {"DOMAIN": "example.test", "PATH": "/run", "HTTPONLY": False, "SAMESITE": "strict"},
        {"SAMESITE": "None", "PARTITIONED": True},
    ):
        config = {"SESSION_COOKIE_" + key: value for key, value in {**settings, "SECURE": True}.items()}
        yield site(config).set(a=1).cookie, site(later=config).set(a=1).cookie
    plain = {"SESSION_COOKIE_SECURE": False, "SESSION_COOKIE_SAMESITE": None, "SESSION_COOKIE_NAME": "sid"}
    yield site(later=plain).set(a=1).cookies
    yield site({"APPLICATION_ROOT": "/run"}).set(a=1).cookie["path"]


@in_flask
def permanent_sessions(site):
    for config in ({}, {"PERMANENT_SESSION_LIFETIME": 600}, {"PERMANENT_SESSION_LIFETIME": timedelta(days=90)}):
        browser = site(config)
        yield browser.set(a=1).cookie["minutes"], browser.value(lambda s: [s.permanent, s.new])
        yield browser.run(permanent).cookie["minutes"], browser.value(lambda s: s.permanent)
        yield browser.run(lambda s: login_user(User("ada"))).cookie["minutes"]
        yield browser.run(lambda s: setattr(s, "permanent", False)).cookie["minutes"], browser.value(name)


@in_flask
def a_changed_lifetime_reaches_existing_sessions(site):
    browser = site()
    browser.run(permanent)
    browser.site.app.permanent_session_lifetime = 600
    yield browser.run(dict, "GET").cookie["minutes"]


@in_flask
def no_refresh_on_each_request(site):
    browser = site({"SESSION_REFRESH_EACH_REQUEST": False})
    browser.run(permanent)
    yield browser.run(dict).cookie, browser.run(lambda s: setattr(s, "modified", True)).cookie["minutes"]


@in_flask
def lifetime_of_a_session_that_is_not_permanent(site):
    browser = site({"PERMANENT_SESSION_LIFETIME": 1})
    yield browser.set(a=1).cookie["minutes"]
    time.sleep(2.1)  # Flask counts whole seconds
    yield browser.value()


@in_flask
def modified_set_back(site):
    browser = site()
    browser.set(a=1)
    yield browser.run(lambda s: [s.update(a=2), setattr(s, "modified", False)]).cookie, browser.value()


@in_flask
def types_and_messages(site):
    browser = site()
    browser.set(v=[(1, 2), b"\xff", Markup("<b>"), uuid.UUID(int=1), datetime(2030, 1, 2, tzinfo=UTC), {" t": 1}])
    yield browser.value(lambda s: [repr(s["v"]), s["v"].append(1), flask.flash("a"), flask.flash("b", "error")])
    for _ in range(2):
        yield browser.value(lambda s: flask.get_flashed_messages(with_categories=True))


@in_flask
def the_test_client(site):
    browser = site()
    browser.site.steps.append(lambda s: s.update(n=s["n"] + 1))
    with browser.site.app.test_client() as client:
        with client.session_transaction() as session:
            session.update(_user_id="ada", n=1)
        client.get("/run?step=0")
        yield flask.session["n"], current_user.get_id()
        with client.session_transaction() as session:
            yield session["n"]
    with browser.site.app.test_request_context():
        flask.session["a"] = 1
        yield dict(flask.session)


@in_flask
def flask_login_calls(site):
    def state(_):
        return [current_user.get_id(), flask_login.login_fresh(), flask_login.login_remembered()]

    browser = site()
    for step in (
        lambda s: login_user(User("ada"), fresh=False),
        lambda s: flask_login.confirm_login(),
        lambda s: logout_user(),
        lambda s: login_user(User("bob"), remember=True),
        lambda s: logout_user(),
    ):
        yield browser.value(lambda s, step=step: [step(s), name(s)]), browser.value(state)


@in_flask
def how_long_the_user_is_remembered(site):
    for config, duration in (({}, None), ({"REMEMBER_COOKIE_DURATION": 600}, None), ({}, timedelta(days=3))):
        reply = site(config).run(lambda s, d=duration: login_user(User("ada"), remember=True, duration=d))
        yield max(cookie["minutes"] or 0 for cookie in reply.cookies.values())


@in_flask
def session_protection(site):
    for mode in ("basic", "strong"):
        browser = site({"SESSION_PROTECTION": mode})
        browser.run(lambda s: login_user(User("ada"), remember=True))
        yield browser.run(name, headers={"User-Agent": "another"}).text, browser.value(name)


@in_flask
def csrf_tokens(site):
    def post(token):
        return browser.request("POST", "/form", {"X-CSRFToken": token}).status

    browser = site()
    token = browser.value(lambda s: generate_csrf())
    yield post(token), post("wrong")
    browser.run(lambda s: login_user(User("ada")))
    yield post(token)
    token = browser.value(lambda s: [logout_user(), flask.flash("Goodbye"), generate_csrf()])[-1]
    yield post(token), browser.value(lambda s: [name(s), flask.get_flashed_messages()])


@in_flask
def socket_io(site):
    for manage_session in (True, False):
        browser = site(manage_session=manage_session)
        browser.run(lambda s: [login_user(User("ada")), s.update(a=1)])
        yield event(browser, name, lambda s: [s.update(a=2), s["a"]]), browser.value(name)


@in_flask
def insecure_set_before(site):
    yield "secure" in site({"SESSION_COOKIE_SECURE": False}).set(a=1).cookie


@in_flask
def remember_cookie(site):
    yield "remember_token" in site().run(lambda s: login_user(User("ada"), remember=True)).cookies


@in_flask
def freshness_after_a_restart(site):
    browser = site()
    cookies = browser.run(lambda s: login_user(User("ada"), remember=True)).cookies
    browser.cookies = {key: value for key, value in browser.cookies.items() if cookies[key]["minutes"]}
    yield browser.value(lambda s: [name(s), flask_login.login_fresh()])


@in_flask
def sign_in_by_event(site):
    yield attempt(event)(site(manage_session=False), lambda s: login_user(User("ada")))


@in_flask
def no_secret_key(site):
    yield site({"SECRET_KEY": None}).value(attempt(lambda s: s.update(a=1)))


@in_flask
def cookie_on_each_request(site):
    browser = site()
    browser.run(permanent)
    yield [browser.run(dict).cookie is None for _ in range(3)]


@in_asgi
def starlette_arguments(site):
    yield site("sid", 600, "/run", "strict", False, "example.test").set(a=1).cookies
    yield site(max_age=None, https_only=False).set(a=1).cookies
    yield site(same_site="none", https_only=True).set(a=1).cookie


@in_asgi
def a_write_restarts_max_age(site):
    browser = site(max_age=600)
    for step in (lambda s: s.update(a=1), lambda s: s.update(a=1), lambda s: s.mark_modified(), dict):
        yield (browser.run(step).cookie or {}).get("minutes")


@in_asgi
def websockets(site):
    browser = site()
    browser.set(a=1)
    yield on_websocket(browser, lambda s: [s["a"], s.update(a=2)]), browser.value()


@in_asgi
def an_exception_drops_changes(site):
    browser = site()
    browser.set(a=1)
    yield attempt(browser.run)(lambda s: [s.update(a=2), s["none"]]), browser.value()


@in_asgi
def max_age_of_zero(site):
    yield attempt(lambda: site(max_age=0).set(a=1).status)()
