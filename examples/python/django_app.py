"""A Django app that limits each address: `gunicorn django_app:app`."""

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from paceline import Claim, Client
from paceline.wsgi import RateLimitMiddleware

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1", "localhost"])
urlpatterns = [path("", lambda _: JsonResponse({"message": "hello"}))]

# In a project, this goes in wsgi.py.
app = RateLimitMiddleware(
    get_wsgi_application(),
    client=Client(),
    claims=lambda environ: Claim(f"address/{environ['REMOTE_ADDR']}", "3/minute sliding"),
    on_failure="allow",
)
