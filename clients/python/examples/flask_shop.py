"""A cart and a sign-in. Start coatcheck, and then: flask --app flask_shop run"""

from flask import Flask, request

from coatcheck import Cookie
from coatcheck.flask import Sessions, session

app = Flask(__name__)
# Leave out cookie= when you serve HTTPS.
Sessions(app, user=lambda data: data.get("user_id"), cookie=Cookie(insecure=True))


@app.get("/")
def show() -> dict[str, object]:
    return {"user": session.get("user_id"), "hats": session.get("hats", 0)}


@app.post("/hats")
def add_hat() -> dict[str, object]:
    def add(data: dict[str, object]) -> None:
        hats = data.get("hats")
        data["hats"] = hats + 1 if isinstance(hats, int) else 1

    session.update(add)
    return show()


@app.post("/login")
def login() -> dict[str, object]:
    session["user_id"] = request.args["user"]  # a real app checks a password first
    return show()


@app.post("/logout")
def logout() -> dict[str, object]:
    session.clear()
    return show()
