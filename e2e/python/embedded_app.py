"""A Flask app whose server is its child. embedded_test.py runs it under gunicorn."""

import os

import flask

from coatcheck import Cookie
from coatcheck.flask import Sessions, session

app = flask.Flask(__name__)
sessions = Sessions(app, embedded=True, user=False, cookie=Cookie(insecure=True))
app.config.from_prefixed_env()
sessions.client.list_sessions("nobody")  # so that, with --preload, there is a child before the fork


@app.post("/count")
def count():
    session.update(lambda data: data.update(n=data.get("n", 0) + 1))
    return {"n": session["n"], "worker": os.getpid()}
