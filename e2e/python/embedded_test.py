"""The server as an app's child. COATCHECK_BINARY names the real one."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import fastapi
import flask
import httpx
import pytest
import requests
from fastapi.testclient import TestClient

from coatcheck import Client, Cookie, Error
from coatcheck.asgi import SessionMiddleware, client_of
from coatcheck.flask import Sessions

SECRET, NEWER = "a secret of thirty-two characters", "another of thirty-two characters"
HERE = Path(__file__).parent


@pytest.fixture
def sockets(tmp_path, monkeypatch):
    """Returns the folder for the children's sockets. A child that has ended leaves nothing in it."""
    with tempfile.TemporaryDirectory() as folder:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("TMPDIR", folder)
        monkeypatch.setenv("PYTHONPATH", str(HERE), prepend=os.pathsep)
        yield Path(folder)


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen([sys.executable, *arguments], text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def python(code):
    """Runs code in a process of its own, in which a warning, as of something left open, is an error."""
    prelude = "import os, sys, flask; from coatcheck import *; from coatcheck.flask import Sessions\n"
    done = subprocess.run([sys.executable, "-W", "error", "-c", prelude + code], text=True, capture_output=True)
    return (done.stdout + done.stderr).strip()


def test_keys_come_from_the_apps_secrets(sockets):
    def run(code, **config):
        return python(f"app = flask.Flask('a'); Sessions(app, embedded=True); app.config.update({config})\n{code}")

    token = run("print(Client(embedded=True).sign_in('ada')['token'])", SECRET_KEY=SECRET)
    read = f"print(app.session_interface.client.read_session({token!r})['user'])"
    assert run(read, SECRET_KEY=SECRET.encode()) == "ada"
    assert run(read, SECRET_KEY=NEWER, SECRET_KEY_FALLBACKS=[SECRET]) == "ada"
    for wrong, words in ((NEWER + "!", "did not start"), ("dev", "32 characters"), (None, "SECRET_KEY")):
        error = run(read, SECRET_KEY=wrong).splitlines()[-1]
        assert words in error and NEWER not in error
    assert not list(sockets.iterdir()) and not list(Path().glob("**/keys"))


def test_nothing_starts_before_the_first_call(sockets):
    assert python("Sessions(flask.Flask('a'), embedded=True); print(os.listdir(os.environ['TMPDIR']))") == "[]"
    assert python("print(Client(embedded='memory').list_sessions('ada'))") == "[]"
    assert not list(Path().iterdir()) and not list(sockets.iterdir())


def test_a_child_that_dies_is_replaced(sockets):
    code = f"""
from concurrent.futures import ThreadPoolExecutor
from coatcheck._embedded import _children
client = Client(embedded=True, secret={SECRET!r})
token = client.sign_in("ada")["token"]
os.chdir(os.environ["TMPDIR"])
os.kill(next(iter(_children.values()))._process.pid, 9)
with ThreadPoolExecutor(8) as threads:
    print(set(threads.map(lambda _: client.read_session(token)["user"], range(8))), len(os.listdir()))
"""
    assert python(code) == "{'ada'} 1"
    assert not list(sockets.iterdir())


def test_the_child_ends_with_a_killed_parent_though_a_fork_lives_on(sockets):
    code = "import os, coatcheck as c; c.Client(embedded='memory').list_sessions('a'); os.fork() and print(); input()"
    with started("-u", "-c", code, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        parent.stdout.readline()
        assert len(list(sockets.iterdir())) == 1
        parent.kill()
        until(lambda: not list(sockets.iterdir()))
        assert "EOFError" in parent.communicate()[1]  # which returns once no process holds the pipes


def test_gunicorn_with_preload(sockets, monkeypatch):
    def count(_=None):
        return browser.post(f"http://127.0.0.1:{listener.getsockname()[1]}/count", timeout=30).json()

    monkeypatch.setenv("FLASK_SECRET_KEY", SECRET)
    with socket.create_server(("127.0.0.1", 0)) as listener, requests.Session() as browser:
        address = f"--bind=fd://{listener.fileno()}"
        gunicorn = ["-m", "gunicorn", "--preload", "--workers=2", "--no-control-socket", address, "embedded_app:app"]
        with started(*gunicorn, pass_fds=[listener.fileno()]) as master, ThreadPoolExecutor(4) as threads:
            replies = [count()]
            until(lambda: replies.extend(threads.map(count, range(4))) or len({r["worker"] for r in replies}) == 2)
            assert sorted(reply["n"] for reply in replies) == list(range(1, len(replies) + 1))
            assert len(list(sockets.glob("coatcheck-*"))) == 3
            os.killpg(master.pid, signal.SIGKILL)
        until(lambda: not list(sockets.glob("coatcheck-*")))
        with started(*gunicorn, pass_fds=[listener.fileno()]):
            assert count()["n"] == len(replies) + 1
    assert not list(sockets.glob("coatcheck-*"))


def test_a_failure_to_start_is_the_apps_fault_and_is_not_repeated_at_once(sockets, monkeypatch):
    binary = Path("binary").absolute()
    binary.write_text("#!/bin/sh\necho >> starts\n")
    binary.chmod(0o700)
    monkeypatch.setenv("COATCHECK_BINARY", str(binary))
    monkeypatch.setattr("coatcheck._embedded._FAILURE_SECONDS", 600)
    app = flask.Flask(__name__)
    sessions = Sessions(app, embedded="memory", config="failing.yaml", user=False)
    app.add_url_rule("/", "write", lambda: flask.session.update(a=1) or "")
    assert [app.test_client().get("/").status_code for _ in range(3)] == [500] * 3
    with pytest.raises(Error, match="COATCHECK_BINARY"):
        sessions.client.list_sessions("ada")
    assert Path("starts").read_text() == "\n"
    monkeypatch.delenv("COATCHECK_BINARY")
    assert "has no binary" in python("Client(embedded='memory').list_sessions('ada')")


@pytest.mark.parametrize(
    "make",
    [
        lambda: Client("unix:a", embedded=True),
        lambda: Client(admin_token="a", embedded=True),
        lambda: Client(embedded="false"),
        lambda: Client(config="coatcheck.yaml"),
        lambda: Sessions(client=Client(), embedded=True),
    ],
)
def test_options_that_contradict(make):
    with pytest.raises(ValueError, match="embedded"):
        make()


def test_flasks_test_client():
    app = flask.Flask(__name__)
    sessions = Sessions(app, embedded="memory")
    app.add_url_rule("/", "show", lambda: dict(flask.session))
    client = app.test_client()
    with client.session_transaction() as session:
        session["user_id"] = "ada"
    assert client.get("/").json == {"user_id": "ada"}
    sessions.client.revoke_sessions("ada")
    assert client.get("/").json == {}


def counter(**options):
    app = fastapi.FastAPI()
    app.add_middleware(SessionMiddleware, embedded="memory", **options)

    @app.post("/")
    def count(request: fastapi.Request):
        request.session.update(user_id="ivy", n=request.session.get("n", 0) + 1)
        return request.session["n"]

    @app.delete("/")
    def revoke(request: fastapi.Request):
        client_of(request).revoke_sessions("ivy")

    return app


@pytest.mark.parametrize("options", [{}, {"same_site": "none"}, {"cookie": Cookie(name="id")}])
@pytest.mark.parametrize("url", ["http://testserver", "https://testserver"])
def test_fastapis_test_client(options, url):
    client = TestClient(counter(**options), url)
    assert [client.post("/").json() for _ in range(2)] == [1, 2]
    client.delete("/")
    assert client.post("/").json() == 1


def test_httpx_as_fastapis_manual_has_it():
    async def visit():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(counter()), base_url="http://test") as client:
            return [(await client.post("/")).json() for _ in range(2)]

    assert asyncio.run(visit()) == [1, 2]


def test_only_a_test_client_gets_a_cookie_that_is_not_secure():
    named = TestClient(counter(), "http://127.0.0.1").post("/", headers={"Host": "testserver"})
    for reply in (named, TestClient(counter(https_only=True)).post("/")):
        assert "; Secure" in reply.headers["Set-Cookie"]


def test_a_failed_save_is_reported_once_and_says_where_providers_go(caplog):
    app = flask.Flask(__name__)
    Sessions(app, embedded="memory")

    @app.get("/")
    def callback():
        flask.session["user_id"] = "ada"
        flask.session.keep_tokens("github", {"access_token": "a"})
        return ""

    reply = app.test_client().get("/")
    assert reply.status_code == 500 and "Set-Cookie" not in reply.headers
    (record,) = caplog.records
    assert "config=" in str(record.exc_info[1])


def test_a_missing_binary_is_traced_to_its_variable(sockets, monkeypatch):
    monkeypatch.setenv("COATCHECK_BINARY", "nowhere/coatcheck")
    assert "COATCHECK_BINARY" in python("Client(embedded='memory').list_sessions('ada')").splitlines()[-1]


def test_a_command_opens_a_moved_store_with_a_binary_secret_in_hex(sockets, monkeypatch):
    secret = b"\xff" * 24
    monkeypatch.setenv("COATCHECK_DATA_DIR", "elsewhere")
    assert python(f"Client(embedded=True, secret={secret!r}).sign_in('ada')") == ""
    assert os.listdir() == ["elsewhere"]
    monkeypatch.setenv("APP_KEY", secret.hex())
    assert "ada" in subprocess.check_output([os.environ["COATCHECK_BINARY"], "users", "list"], text=True)


@pytest.mark.parametrize(("method", "more"), [("sign_in", []), ("link", ["acme"]), ("confirm", ["code"])])
def test_none_is_not_taken_for_no_user(method, more):
    with pytest.raises(ValueError, match="None"):
        getattr(Client(embedded="memory"), method)(None, *more)
