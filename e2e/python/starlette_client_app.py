"""A Starlette app whose sessions are in coatcheck. clients_test.go describes its routes."""

import asyncio
import urllib.request

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from coatcheck import Client
from coatcheck.asgi import SessionMiddleware

client = Client()


async def show(request):
    return JSONResponse({"user": request.session.get("user", {}).get("sub", ""), "data": request.session})


def set_key(request):
    if wait := request.query_params.get("wait"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(wait).close()
    request.session[request.query_params["key"]] = request.query_params["value"]
    return Response()


async def unset(request):
    del request.session[request.query_params["key"]]
    return Response()


async def stream(request):
    set_key(request)
    return StreamingResponse(iter(["one", "two"]))


async def count(request):
    await request.session.update(lambda data: data.update(count=data.get("count", 0) + 1))
    return Response()


async def login(request):
    request.session["user"] = {"sub": request.query_params["user"]}
    request.session.max_age = int(request.query_params.get("remember", 0))
    return Response()


async def logout(request):
    request.session.clear()
    if "fail" in request.query_params:
        raise RuntimeError("after the logout")
    return Response()


async def token(request):
    user = request.session["user"]["sub"]
    return Response(await asyncio.to_thread(client.token, user, request.query_params["provider"]))


async def append(request):
    query = request.query_params
    request.session.setdefault("list", []).append(query["value"] * int(query.get("times", 1)))
    return Response()


async def renew(request):
    request.session.renew()
    return Response()


posts = [Route("/" + f.__name__, f, methods=["POST"]) for f in (unset, stream, count, login, logout, append, renew)]
app = Starlette(
    routes=[Route("/session", show), Route("/token", token), Route("/set", set_key, methods=["POST"]), *posts],
    middleware=[Middleware(SessionMiddleware, client=client, user=lambda data: data.get("user", {}).get("sub"))],
)
