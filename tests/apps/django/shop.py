"""A Django project in one file, with a table in a volume and a job on a queue."""

import os
import sqlite3
import time
from pathlib import Path

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path
from redis import Redis
from rq import Queue

VERSION = Path(__file__).with_name("version").read_text()
DATA = Path("/data")


def query(statement: str, *values: str) -> list[str]:
    with sqlite3.connect(DATA / "shop.db", timeout=300) as database:
        return [row[0] for row in database.execute(statement, values)]


def migrate() -> None:
    query("CREATE TABLE IF NOT EXISTS steps (text TEXT)")


def report() -> None:
    """Runs until the test lets it end."""
    query("INSERT INTO steps VALUES (?)", f"started by {VERSION}")
    while not (DATA / "open").exists():
        time.sleep(0.1)
    query("INSERT INTO steps VALUES (?)", f"finished by {VERSION}")


def home(_: HttpRequest) -> HttpResponse:
    return HttpResponse(VERSION)


def enqueue(_: HttpRequest) -> HttpResponse:
    queue = Queue(connection=Redis.from_url(os.environ["RQ_REDIS_URL"]))
    queue.enqueue("shop.report", job_timeout=600)
    return HttpResponse("queued")


def steps(_: HttpRequest) -> HttpResponse:
    return HttpResponse(", ".join(query("SELECT text FROM steps")))


urlpatterns = [path("", home), path("enqueue", enqueue), path("steps", steps)]

settings.configure(
    ALLOWED_HOSTS=[os.environ["ALLOWED_HOST"]],
    MIDDLEWARE=["django.middleware.common.CommonMiddleware"],
    ROOT_URLCONF=__name__,
)
application = get_wsgi_application()
