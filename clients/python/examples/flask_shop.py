"""A cart and a sign-in. README.md says how to run it."""

import os

from flask import Flask, abort, redirect, request
from flask.typing import ResponseReturnValue
from shop_page import ITEMS, cart_in, page

from coatcheck import Cookie
from coatcheck.flask import Sessions, session

app = Flask(__name__)
app.secret_key = os.environ["SECRET_KEY"]
# Leave out cookie= when you serve HTTPS.
Sessions(app, embedded=True, user=lambda data: data.get("user_id"), cookie=Cookie(insecure=True))


@app.get("/")
def show() -> ResponseReturnValue:
    return page(session, "failed" in request.args), {"Cache-Control": "no-store"}


@app.post("/cart/<item>")
def add(item: str) -> ResponseReturnValue:
    if item not in ITEMS:
        abort(404)
    session.update(lambda data: data.update(cart=[*cart_in(data), item]))
    return redirect("/", 303)


@app.post("/login")
def login() -> ResponseReturnValue:
    if not request.form.get("username") or request.form.get("password") != "demo":
        return redirect("/?failed", 303)
    session["user_id"] = request.form["username"]  # a change of user gets a new token by itself
    return redirect("/", 303)


@app.post("/logout")
def logout() -> ResponseReturnValue:
    session.clear()
    return redirect("/", 303)
