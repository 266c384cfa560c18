"""The jobs that the Celery and RQ workers run. The server's address is in REDIS_URL."""

import os

from celery import Celery  # type: ignore[import-untyped]


def add(a: int, b: int) -> int:
    return a + b


def total(numbers: list[int]) -> int:
    return sum(numbers)


def fail() -> None:
    raise ValueError("as planned")


def celery_app(url: str | None) -> Celery:
    app = Celery("jobs", broker=url, backend=url)
    for job in (add, total, fail):
        app.task(name=job.__name__)(job)
    return app


app = celery_app(os.environ.get("REDIS_URL"))
