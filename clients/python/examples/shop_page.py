"""The one page of both shops."""

from collections.abc import Mapping
from html import escape

ITEMS = ("hat", "coat", "scarf")

_SIGN_OUT = '<form method="post" action="/logout"><button id="sign-out">Sign out</button></form>'
_SIGN_IN = """<form method="post" action="/login">
  <p><label>Name <input name="username" required maxlength="100"></label>
  <p><label>Password <input name="password" type="password" placeholder="demo" required></label>
  <p><button id="sign-in">Sign in</button>
</form>"""


def cart_in(data: Mapping[str, object]) -> list[str]:
    cart = data.get("cart")
    return cart if isinstance(cart, list) else []


def page(data: Mapping[str, object], failed: bool) -> str:
    user = str(data.get("user_id", ""))
    buttons = " ".join(f'<button id="{item}" formaction="/cart/{item}">Add a {item}</button>' for item in ITEMS)
    return f"""<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Shop</title>
<body style="font: 1rem/1.5 system-ui; max-width: 30rem; margin: 2rem auto; padding: 0 1rem">
<h1>Hello, <span id="user">{escape(user or "guest")}</span></h1>
<p>Your cart: <strong id="cart">{escape(", ".join(cart_in(data)) or "empty")}</strong>
<form method="post">{buttons}</form>
<hr>
{'<p role="alert">Wrong password. Any name signs in, with the password demo.' if failed else ""}
{_SIGN_OUT if user else _SIGN_IN}"""
