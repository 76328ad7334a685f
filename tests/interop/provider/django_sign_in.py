"""django-oauth-toolkit as an OpenID provider, with Django's login form, the user bob and the client gate.

python django_sign_in.py PORT DATABASE KEY_PEM REDIRECT_URI
"""

import secrets
import sys
from pathlib import Path

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.urls import include, path

LOGIN = '<title>Django login</title><form method="post">{% csrf_token %}{{ form }}<button>Sign in</button></form>'
LOADER = ("django.template.loaders.locmem.Loader", {"registration/login.html": LOGIN})

port, database, key, redirect_uri = sys.argv[1:]
settings.configure(
    SECRET_KEY=secrets.token_hex(),
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
    ],
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "OPTIONS": {"loaders": [LOADER]}}],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    OAUTH2_PROVIDER={
        "OIDC_ENABLED": True,
        "OIDC_RSA_PRIVATE_KEY": Path(key).read_text(),
        "SCOPES": {name: name for name in ("openid", "profile", "email")},
    },
)
django.setup()
urlpatterns = [path("o/", include("oauth2_provider.urls")), path("accounts/", include("django.contrib.auth.urls"))]

call_command("migrate", verbosity=0)
get_user_model().objects.create_user("bob", password="password")
django.apps.apps.get_model("oauth2_provider.Application").objects.create(
    client_id="gate",
    client_secret="secret",
    client_type="confidential",
    authorization_grant_type="authorization-code",
    redirect_uris=redirect_uri,
    algorithm="RS256",
    skip_authorization=True,
)
run("127.0.0.1", int(port), get_wsgi_application(), threading=True)
