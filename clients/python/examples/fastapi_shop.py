"""A cart and a sign-in. Start coatcheck, and then: uvicorn fastapi_shop:app"""

from fastapi import FastAPI, Request

from coatcheck import Cookie
from coatcheck.asgi import SessionMiddleware, session_of

app = FastAPI()
# Leave out cookie= when you serve HTTPS.
app.add_middleware(SessionMiddleware, user=lambda data: data.get("user_id"), cookie=Cookie(insecure=True))


@app.get("/")
def show(request: Request) -> dict[str, object]:
    return {"user": request.session.get("user_id"), "hats": request.session.get("hats", 0)}


@app.post("/hats")
async def add_hat(request: Request) -> dict[str, object]:
    def add(data: dict[str, object]) -> None:
        hats = data.get("hats")
        data["hats"] = hats + 1 if isinstance(hats, int) else 1

    await session_of(request).update(add)
    return show(request)


@app.post("/login")
def login(request: Request, user: str) -> dict[str, object]:
    request.session["user_id"] = user  # a real app checks a password first
    return show(request)


@app.post("/logout")
def logout(request: Request) -> dict[str, object]:
    request.session.clear()
    return show(request)
