"""Our engine beside Django's db engine, and what it promises beyond that."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from importlib import import_module

import django_settings
import pytest
from comparison_test import manual
from django.conf import settings
from django.contrib import auth, messages
from django.contrib.sessions.backends.base import CreateError, UpdateError
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.core.serializers.json import DjangoJSONEncoder
from django.core.signing import JSONSerializer
from django.http import HttpResponse
from django.test import AsyncClient, Client, override_settings
from django_site import LATER, THEIRS, ada, bob, django_browser, engine, steps

import coatcheck
from coatcheck.django import get_client

# The scenarios that are meant to differ, and the words that say so in docs/reference/python.md.
DIFFERENCES = {
    "default_cookie": "`Secure` unless `DEBUG`",
    "signing_in_again": "each time that the user's key is set",
    "change_inside_a_value": "A change inside a value is stored",
    "overlapping_changes": "gets 409",
    "sibling_origin": "gets 403",
    "caching_of_a_cookie": "`Cache-Control: private, no-store`",
    "ended_meanwhile": "409, and not 400",
    "cookie_on_each_request": "only now and then",
    "chosen_key": "cannot choose a key",
    "cookie_that_has_ended": "has ended stays in the browser",
    "the_table": "`Session` model",
}
SCENARIOS = []


def scenario(function):
    SCENARIOS.append(function)
    return function


@pytest.mark.parametrize("run", SCENARIOS)
def test_same_result(run):
    results = []
    for is_ours in (False, True):
        with engine(is_ours):
            results.append(list(run(django_browser())))
    original, ours = results
    assert original
    if words := DIFFERENCES.get(run.__name__):
        assert ours != original, "this no longer differs"
        assert words in manual("What differs from all three") + manual("Django")
    else:
        assert ours == original


def test_each_difference_has_a_scenario():
    assert DIFFERENCES.keys() <= {run.__name__ for run in SCENARIOS}


def store(key=None):
    return import_module(settings.SESSION_ENGINE).SessionStore(key)


def attempt(step, *arguments):
    try:
        return step(*arguments)
    except (KeyError, CreateError, UpdateError, ZeroDivisionError) as e:
        return next(kind.__name__ for kind in type(e).__mro__ if not kind.__module__.startswith("coatcheck"))


def name(session):
    return auth.get_user(session.request).get_username()


def login(user):
    return lambda session: auth.login(session.request, user)


def logout(session):
    auth.logout(session.request)


def url_of(step, view="run"):
    steps.append(step)
    return f"/{view}?step={len(steps) - 1}"


@scenario
def dict_methods(browser):
    for step in (
        lambda s: [s.is_empty(), s.session_key, s.get("a"), s.get("a", 1), "a" in s, s.has_key("a")],
        lambda s: s.update({"a": 1, "b": [2], "c": None, "d": {"é": 1.5}, "e": 2**70, "t": (1,)}),
        lambda s: [s.setdefault("a", 5), s.setdefault("h", 6), s.pop("b"), s.pop("b", 7)],
        lambda s: [sorted(s.keys()), sorted(map(str, s.values())), dict(s.items()), s.load(), s.is_empty()],
        lambda s: s["none"],
        lambda s: s.pop("none"),
        lambda s: s.__delitem__("none"),
        lambda s: s.__delitem__("a"),
        lambda s: [s.set_test_cookie(), s.test_cookie_worked()],
        lambda s: [s.test_cookie_worked(), s.delete_test_cookie(), s.decode(s.encode({"a": 1}))],
        lambda s: [s.clear(), s.update({"z": 1})],
        lambda s: [s.update({"z": 2}), setattr(s, "modified", False)],
        lambda s: [s.clear(), s.is_empty()],
    ):
        yield browser.value(lambda s, step=step: [attempt(step, s), s.accessed, s.modified]), browser.value()


@scenario
def keys(browser):
    for step in (
        lambda s: s.save(),
        lambda s: s.update({"a": 1}),
        lambda s: s.cycle_key(),
        lambda s: s.create(),
        lambda s: s.clear(),
        lambda s: s.flush(),
        lambda s: s.cycle_key(),
        login(ada),
        lambda s: auth.update_session_auth_hash(s.request, ada),
        logout,
        lambda s: s.create(),
    ):
        before = browser.cookies.get("sessionid")
        seen = browser.value(lambda s, step=step: [step(s), setattr(s, "modified", True), s.session_key])[-1]
        after = browser.cookies.get("sessionid")
        yield seen == after, after == before, bool(after), store().exists(before), sorted(browser.value())


@scenario
def outside_a_request(_):
    first = store()
    first["a"] = 1
    first.create()
    second = store(first.session_key)
    yield second.session_key == first.session_key, second["a"], second.update({"b": 2}), second.save()
    yield first.load(), attempt(store(first.session_key).save, True)
    second.cycle_key()
    yield first.exists(first.session_key), dict(store(second.session_key)), second.delete()
    yield attempt(second.save), dict(store(second.session_key))
    unknown = store("no such key")
    yield unknown.get("a"), unknown.session_key, unknown.save(), unknown.exists(unknown.session_key)
    yield call_command("clearsessions"), call_command("check")


@scenario
def expiry(browser):
    def state(s):
        return round(s.get_expiry_age() / 60), s.get_expire_at_browser_close()

    for value in (None, 600, 0, timedelta(hours=2), datetime.now(UTC) + timedelta(days=90), None):
        yield browser.run(lambda s, value=value: [s.update({"a": 1}), s.set_expiry(value)]).cookie["minutes"]
        yield browser.value(state), browser.run(dict).cookie, browser.set(b=str(value)).cookie["minutes"]
    yield browser.run(lambda s: [s.set_expiry(300), login(ada)(s)]).cookie["minutes"]


@scenario
def sessions_that_run_out(browser):
    fixed, short = django_browser(), django_browser()
    browser.run(lambda s: [s.update({"a": 1}), s.set_expiry(1)])
    fixed.run(lambda s: [s.update({"a": 1}), s.set_expiry(timedelta(seconds=-5))])
    with override_settings(SESSION_COOKIE_AGE=1, SESSION_EXPIRE_AT_BROWSER_CLOSE=True):
        yield short.set(a=1).cookie["minutes"]
    time.sleep(1.1)
    yield browser.value(), fixed.value(), short.value()


@scenario
def cookie_settings(_):
    for values in (
        {"SECURE": False, "NAME": "sid", "AGE": 600},
        {"SECURE": True, "DOMAIN": "example.test", "PATH": "/run", "HTTPONLY": False, "SAMESITE": "strict"},
        {"SECURE": True, "NAME": "__Host-id", "SAMESITE": "None"},
        {"SECURE": True, "SAMESITE": False},
    ):
        with override_settings(**{"SESSION_COOKIE_" + key: value for key, value in values.items()}):
            browser = django_browser()
            yield browser.set(a=1).cookies, browser.value(), browser.run(logout).cookie["minutes"], browser.cookies
    with override_settings(DEBUG=True):
        yield django_browser().set(a=1).cookie


@scenario
def saving_on_each_request(browser):
    browser.set(a=1)
    with override_settings(SESSION_SAVE_EVERY_REQUEST=True, SESSION_COOKIE_AGE=2):
        browser.request("GET", "/plain")
        kept = []
        for _ in range(6):
            time.sleep(0.4)
            kept.append(browser.value())
        yield kept


class WithDates(JSONSerializer):
    def dumps(self, obj):
        return DjangoJSONEncoder().encode(obj).encode()


@scenario
def a_serializer(browser):
    with override_settings(SESSION_SERIALIZER=__name__ + ".WithDates"):
        yield browser.set(day=datetime(2030, 1, 2)).status, browser.value()


@scenario
def vary(browser):
    for _ in range(2):
        yield [browser.request("GET", "/plain").headers.get(header) for header in ("Vary", "Cache-Control")]
        yield browser.run(dict, "GET").headers.get("Vary"), browser.set(a=1).headers.get("Vary")


@scenario
def signing_in_and_out(browser):
    browser.set(cart="hat")
    for step in (login(ada), login(bob), lambda s: s.clear(), login(ada), lambda s: [logout(s), s.update({"bye": 1})]):
        copy = browser.copy()
        browser.run(step)
        yield browser.value(lambda s: [name(s), s.get("cart"), s.get("bye")]), copy.value(name)


@scenario
def a_request_that_fails(browser):
    browser.set(a=1)
    yield attempt(browser.run, lambda s: [s.update({"a": 2}), 1 / 0]), browser.value()
    yield browser.run(lambda s: s.update({"a": 2}) or HttpResponse(status=503)).cookie, browser.value()
    yield attempt(browser.run, lambda s: [login(ada)(s), s.session_key, 1 / 0]), browser.value(name)
    browser.run(login(ada))
    yield attempt(browser.run, lambda s: [logout(s), 1 / 0]), browser.value(name)


@scenario
def a_new_password_or_secret(browser):
    user = auth.get_user_model().objects.create_user(f"cy{time.time()}", password="pw")
    browser.run(login(user))
    with override_settings(SECRET_KEY="new", SECRET_KEY_FALLBACKS=[settings.SECRET_KEY]):
        yield browser.value(name) == browser.value(name) == user.username
        user.set_password("another")
        user.save()
        yield browser.value(name), browser.cookies


@scenario
def the_test_client(_):
    client = Client()
    session = client.session
    session["cart"] = "hat"
    session.save()
    yield client.get(url_of(dict)).content
    for step in (lambda: client.force_login(ada), lambda: client.login(username="bob", password="pw"), client.logout):
        yield step(), client.get(url_of(name)).content, client.session.get("cart")
    client.post(url_of(lambda s: s.update({"n": 1})))
    yield dict(client.session)


@scenario
def async_code(_):
    async def show(request):
        session = request.session
        return (await request.auser()).get_username(), sorted(await session.akeys()), await session.aget_expiry_age()

    async def write(request):
        session = request.session
        await session.aupdate({"a": 1, "b": 2})
        await session.aset_expiry(600)
        await session.acycle_key()
        return await session.apop("b"), await session.asetdefault("c", 3), await session.aexists(session.session_key)

    async def visit():
        client, seen = AsyncClient(), []
        await client.aforce_login(ada)
        for step in (write, lambda request: auth.alogin(request, bob), auth.alogout):
            seen += [(await client.post(url_of(each, "async"))).content for each in (show, step, show)]
        await client.alogin(username="ada", password="pw")
        seen.append(await (await client.asession()).aget("_auth_user_id"))
        await client.alogout()
        return seen, (await client.get(url_of(show, "async"))).content

    yield asyncio.run(visit())


@scenario
def the_admin_site(_):
    for in_session in (False, True):
        storage = "django.contrib.messages.storage.session.SessionStorage"
        with override_settings(CSRF_USE_SESSIONS=in_session, MESSAGE_STORAGE=storage):
            client = Client(enforce_csrf_checks=True)

            def submit(page, to, client=client, **form):
                token = client.get(page).text.split('name="csrfmiddlewaretoken" value="')[1].split('"')[0]
                return client.post(to, {"csrfmiddlewaretoken": token, **form}, follow=True)

            yield client.get("/admin/").status_code, client.post("/admin/login/").status_code
            login_page, add_page = "/admin/login/", "/admin/auth/group/add/"
            page = submit(login_page, login_page, username="ada", password="pw", next="/admin/")
            assert "Site administration" in page.text
            assert "was added successfully" in submit(add_page, add_page, name=str(time.time())).text
            yield submit("/admin/", "/admin/logout/").status_code, client.get("/admin/").status_code


@scenario
def a_message_after_logout(browser):
    with override_settings(MESSAGE_STORAGE="django.contrib.messages.storage.session.SessionStorage"):
        browser.run(login(ada))
        browser.run(lambda s: [logout(s), messages.info(s.request, "Goodbye")])
        yield [browser.value(lambda s: [str(m) for m in messages.get_messages(s.request)]) for _ in range(2)]


@scenario
def origins_that_django_trusts(browser):
    browser.set(a=1)
    with override_settings(CSRF_TRUSTED_ORIGINS=["https://*.example.test", "https://app.test"]):
        for origin in ("https://blog.example.test", "https://app.test"):
            yield browser.run(dict, headers={"Origin": origin, "Sec-Fetch-Site": "cross-site"}).status
    yield browser.run(dict, headers={"Origin": "https://shop.example.test"}).status
    yield browser.run(dict, "GET", headers={"Host": "10.0.0.1"}).status


@scenario
def default_cookie(browser):
    yield browser.set(a=1).cookie


@scenario
def signing_in_again(browser):
    browser.run(login(ada))
    copy = browser.copy()
    browser.run(login(ada))
    yield copy.value(name)


@scenario
def change_inside_a_value(browser):
    browser.set(cart=[])
    yield browser.value(lambda s: s["cart"].append("hat")), browser.value()


@scenario
def overlapping_changes(browser):
    browser.set(n=0)
    yield browser.run(lambda s: s.update({"n": s["n"] + 1, "other": browser.copy().set(n=5).status})).status


@scenario
def sibling_origin(browser):
    browser.set(a=1)
    yield browser.run(dict, headers={"Origin": "https://blog.example.test"}).status


@scenario
def caching_of_a_cookie(browser):
    yield browser.set(a=1).headers.get("Cache-Control")


@scenario
def ended_meanwhile(browser):
    browser.run(login(ada))
    yield browser.run(lambda s: [s.update({"a": 1}), browser.copy().run(logout).status]).status


@scenario
def cookie_on_each_request(browser):
    with override_settings(SESSION_SAVE_EVERY_REQUEST=True):
        browser.set(a=1)
        yield [browser.run(dict).cookie is None for _ in range(3)]


@scenario
def chosen_key(_):
    yield attempt(store(f"chosen{time.time_ns()}").save, True)


@scenario
def cookie_that_has_ended(browser):
    browser.cookies["sessionid"] = "nosuchsession"
    yield browser.value(), browser.cookies


@scenario
def the_table(browser):
    browser.set(a=1)
    rows = import_module("django.contrib.sessions.models").Session.objects
    yield rows.filter(pk=browser.cookies["sessionid"]).exists()


@pytest.fixture
def browser():
    with engine(True):
        yield django_browser()


def test_revocation(browser):
    other, client = django_browser(), Client()
    get_client().revoke_sessions(ada.pk)
    for each in (browser, other):
        each.run(login(ada))
    client.force_login(ada)
    assert len(get_client().list_sessions(ada.pk)) == 3
    assert get_client().revoke_session(ada.pk, other.value(lambda s: s.stored_id))
    assert (browser.value(name), other.value(name), client.get("/admin/").status_code) == ("ada", "", 200)
    get_client().revoke_sessions(ada.pk)
    assert (browser.value(name), client.get("/admin/").status_code) == ("", 302)


def test_overlapping_requests(browser):
    def overlapped(step, method="POST", **theirs):
        return browser.run(lambda s: [step(s), browser.copy().set(**theirs).status], method).status, browser.value()

    def count(data):
        data["n"] += 1

    browser.set(n=0)
    assert overlapped(lambda s: s.update({"a": 1}), b=2) == (200, {"n": 0, "a": 1, "b": 2})
    assert overlapped(count, n=5) == (409, {"n": 5, "a": 1, "b": 2})
    assert overlapped(count, "GET", n=7) == (200, {"n": 7, "a": 1, "b": 2})
    browser.run(lambda s: [browser.copy().set(n=10).status, s.update(count)])
    assert browser.value()["n"] == 11
    with override_settings(COATCHECK={"last_wins": ["n"]}):
        assert overlapped(count, n=5) == (200, {"n": 12, "a": 1, "b": 2})


@pytest.mark.parametrize("origin", ["https://blog.example.test", "http://app.test", "https://notapp.test", "null"])
def test_other_origins(browser, origin):
    browser.run(login(ada))
    with override_settings(CSRF_TRUSTED_ORIGINS=["https://*.app.test"]):
        assert browser.run(pytest.fail, headers={"Origin": origin}).status == 403
        assert browser.run(pytest.fail, headers={"Sec-Fetch-Site": "same-site"}).status == 403


def test_what_is_not_stored_is_not_reported_as_stored(browser):
    browser.run(login(ada))
    assert browser.set(big="x" * 300_000).status == 413
    assert browser.run(lambda s: [s.update({"big": "x" * 300_000}), s.save()]).status == 413
    with override_settings(COATCHECK={"client": coatcheck.Client("unix:absent.sock", "token")}):
        reply = browser.run(pytest.fail)
    assert (reply.status, reply.headers["Retry-After"], reply.cookie, browser.value(name)) == (503, "1", None, "ada")


def test_a_sign_ins_tokens(browser):
    async def token(request):
        return await request.session.afresh_token("acme")

    assert browser.run(lambda s: s.fresh_token("acme")).status == 401
    for user in (ada, bob):
        browser.run(lambda s, user=user: [s.keep_tokens("acme", {"access_token": user.username}), login(user)(s)])
        assert browser.value(lambda s: s.fresh_token("acme")) == user.username
    assert browser.run(token, path="/async").text == '"bob"'


@pytest.mark.parametrize("embedded", [django_settings.COATCHECK["embedded"], "memory"])
def test_embedded(embedded, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manuals = {"SESSION_ENGINE": django_settings.SESSION_ENGINE, "MIDDLEWARE": django_settings.MIDDLEWARE}
    with override_settings(**manuals, COATCHECK={"embedded": embedded}):
        client = Client()
        client.force_login(bob)
        assert client.get("/admin/").status_code == 200
        coatcheck.Client(embedded=embedded).revoke_sessions(bob.pk)
        assert client.get("/admin/").status_code == 302
    assert (tmp_path / "coatcheck-data").exists() == (embedded is True)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"MIDDLEWARE": [THEIRS, *LATER]}, '"coatcheck.django.SessionMiddleware"'),
        ({"SESSION_ENGINE": "django.contrib.sessions.backends.db"}, "SESSION_ENGINE"),
        ({"COATCHECK": {"embed": True}}, "COATCHECK.*embed"),
    ],
)
def test_wrong_settings(wrong, words):
    with engine(True, **wrong), pytest.raises(ImproperlyConfigured, match=words):
        Client().get("/plain")
