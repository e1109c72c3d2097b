"""One Flask app, with either session library. LIBRARY is coatcheck or flask-session, and URL is its server's."""

import os
from datetime import timedelta

import flask
import flask_session
import redis

from coatcheck import Client, Cookie
from coatcheck.flask import Sessions

app = flask.Flask(__name__)
app.secret_key = "a secret for a benchmark"
app.permanent_session_lifetime = timedelta(minutes=30)
if os.environ["LIBRARY"] == "coatcheck":
    Sessions(app, Client(os.environ["URL"]), user=lambda data: data.get("user_id"), cookie=Cookie(insecure=True))
else:
    app.config.update(SESSION_TYPE="redis", SESSION_REDIS=redis.from_url(os.environ["URL"]))
    flask_session.Session(app)


@app.post("/login")
def log_in() -> str:
    flask.session.permanent = True
    flask.session["user_id"] = flask.request.args["user"]
    flask.session["profile"] = flask.request.json
    return ""


@app.get("/me")
def me() -> str:
    if "user_id" not in flask.session:
        flask.abort(401)
    return f"{flask.session['user_id']} {flask.session['profile']['Name']}"
