from wsgiref.simple_server import make_server
from wsgiref.types import StartResponse, WSGIEnvironment


def app(request: WSGIEnvironment, respond: StartResponse) -> list[bytes]:
    respond("200 OK", [("Content-Type", "text/plain")])
    return [f"Hello, {request['HTTP_X_FORWARDED_EMAIL']}".encode()]


make_server("127.0.0.1", 3000, app).serve_forever()
