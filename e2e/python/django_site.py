"""One Django project, which runs on Django's db engine or on ours. It is driven as twin_apps.py's are."""

import json
import tempfile
from types import SimpleNamespace

import django
from django.conf import settings
from django.core.management import call_command
from django.http import HttpResponse
from django.test import Client, override_settings
from django.urls import path
from twin_apps import Browser

THEIRS, OURS = "django.contrib.sessions.middleware.SessionMiddleware", "coatcheck.django.SessionMiddleware"
LATER = [
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
APPS = ["admin", "auth", "contenttypes", "messages", "sessions"]
PROCESSORS = ["django.contrib.auth.context_processors.auth", "django.contrib.messages.context_processors.messages"]

folder = tempfile.TemporaryDirectory()
settings.configure(
    SECRET_KEY="a secret of thirty-two characters",
    ALLOWED_HOSTS=["testserver", "shop.example.test"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    INSTALLED_APPS=["django.contrib." + app for app in APPS],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": folder.name + "/db"}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "APP_DIRS": True,
            "OPTIONS": {"context_processors": [*PROCESSORS, "django.template.context_processors.request"]},
        }
    ],
)
django.setup()
call_command("migrate", verbosity=0)

from django.contrib import admin, auth  # noqa: E402 - these need the settings

ada, bob = (auth.get_user_model().objects.create_superuser(name, password="pw") for name in ("ada", "bob"))
steps = []


def run(request):
    request.session.request = request  # for the steps that call login()
    result = steps[int(request.GET["step"])](request.session)
    return result if isinstance(result, HttpResponse) else HttpResponse(json.dumps(result, default=repr))


async def run_async(request):
    return HttpResponse(json.dumps(await steps[int(request.GET["step"])](request), default=repr))


urlpatterns = [
    path("admin/", admin.site.urls),
    path("run", run),
    path("async", run_async),
    path("plain", lambda request: HttpResponse(headers={"Vary": "Accept", "Cache-Control": "max-age=5"})),
]


def engine(ours, **more):
    """Returns the settings, for a with statement."""
    name = "coatcheck.django" if ours else "django.contrib.sessions.backends.db"
    return override_settings(**{"SESSION_ENGINE": name, "MIDDLEWARE": [OURS if ours else THEIRS, *LATER], **more})


def django_browser():
    def send(method, path, headers):
        r = Client().generic(method, path, secure=True, headers={"Host": "shop.example.test", **headers})
        cookies = [morsel.OutputString() for name, morsel in r.cookies.items() if name == settings.SESSION_COOKIE_NAME]
        return SimpleNamespace(status=r.status_code, text=r.content.decode(), headers=r.headers, set_cookies=cookies)

    return Browser(SimpleNamespace(send=send, steps=steps))
