"""A cart and a sign-in. README.md says how to run it."""

import os
from urllib.parse import parse_qsl

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse, RedirectResponse
from shop_page import ITEMS, cart_in, page

from coatcheck import Cookie
from coatcheck.asgi import SessionMiddleware, session_of

app = FastAPI()
app.add_middleware(
    SessionMiddleware,
    embedded=True,
    secret_key=os.environ["SECRET_KEY"],
    user=lambda data: data.get("user_id"),
    cookie=Cookie(insecure=True),  # leave this out when you serve HTTPS
)


@app.get("/")
def show(request: Request) -> HTMLResponse:
    return HTMLResponse(page(request.session, "failed" in request.query_params), headers={"Cache-Control": "no-store"})


@app.post("/cart/{item}")
async def add(request: Request, item: str) -> RedirectResponse:
    if item not in ITEMS:
        raise HTTPException(404)
    await session_of(request).update(lambda data: data.update(cart=[*cart_in(data), item]))
    return RedirectResponse("/", 303)


@app.post("/login")
async def login(request: Request) -> RedirectResponse:
    form = dict(parse_qsl((await request.body()).decode(errors="replace")))
    if not form.get("username") or form.get("password") != "demo":
        return RedirectResponse("/?failed", 303)
    request.session["user_id"] = form["username"]  # a change of user gets a new token by itself
    return RedirectResponse("/", 303)


@app.post("/logout")
def logout(request: Request) -> RedirectResponse:
    request.session.clear()
    return RedirectResponse("/", 303)
