"""The settings that the manual gives a Django project."""

SESSION_ENGINE = "coatcheck.django"
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "coatcheck.django.SessionMiddleware",  # was django.contrib.sessions.middleware.SessionMiddleware
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
]
COATCHECK = {"embedded": True}  # leave this out for a shared server
