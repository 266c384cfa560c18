"""Runs client libraries, job queues and the Prometheus exporter against varvekv, with their default settings."""

import json
import os
import re
import subprocess
import sys
import urllib.request
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import celery  # type: ignore[import-untyped]
import redis
import rq

from . import jobs
from .access import Access
from .checks import PATIENCE, eventually, main, running
from .servers import ROOT, free_port


def connect(access: Access, **options: object) -> Any:
    return redis.Redis.from_url(access.url(), **options)


def check_redis_py(access: Access) -> None:
    for options in ({}, {"protocol": 2}):
        client = connect(access, **options)
        client.flushall()
        large = os.urandom(3_000_000)
        assert client.set("large", large, ex=1000) and client.get("large") == large and client.ttl("large") > 0
        assert client.hset("hash", mapping={"a": 1}) == 1 and client.hgetall("hash") == {b"a": b"1"}
        assert client.zadd("scores", {"a": 1.5}) == 1 and client.zscore("scores", "a") == 1.5
        assert client.rpush("list", "a") == 1 and list(client.blpop(["list"], 1)) == [b"list", b"a"]
        assert set(client.scan_iter()) == {b"large", b"hash", b"scores"}

        pipeline = client.pipeline()
        for _ in range(5000):
            pipeline.incr("count")
        assert pipeline.execute() == list(range(1, 5001))
        assert client.register_script("return redis.call('DECR', KEYS[1])")(keys=["count"]) == 4999
        with client.lock("lock", timeout=1000):
            assert not client.lock("lock").acquire(blocking=False)

        with client.pubsub() as subscriber:
            subscriber.subscribe("news")
            assert subscriber.get_message(timeout=PATIENCE)["type"] == "subscribe"
            assert client.publish("news", "hello") == 1
            assert subscriber.get_message(timeout=PATIENCE)["data"] == b"hello"

        # redis-py parses each of these replies.
        assert client.config_set("slowlog-log-slower-than", 0) and client.config_get("timeout") == {"timeout": "0"}
        assert client.slowlog_get(1)[0]["command"].upper().startswith(b"CONFIG GET")
        assert client.config_set("slowlog-log-slower-than", 10_000)
        assert client.info()["db0"]["keys"] == 4 and client.info("commandstats")["cmdstat_incrby"]["calls"] >= 5000
        assert client.client_info()["id"] in [int(other["id"]) for other in client.client_list()]
        assert client.acl_whoami() in ("default", b"default") and "on" in client.acl_getuser("default")["flags"]
        assert client.command()["get"]["first_key_pos"] == 1 and client.memory_usage("large", 0) >= len(large)
        client.close()


def check_node(script: str, access: Access) -> None:
    given = {"port": access.port, "password": access.password, "files": access.files("ca", "cert", "key")}
    command = ["node", str(ROOT / "redis-compat/node" / script)]
    env = {**os.environ, "ACCESS": json.dumps(given)}
    run = subprocess.run(command, env=env, capture_output=True, text=True, timeout=PATIENCE)
    # These libraries report much only as a warning.
    assert (run.returncode, run.stdout, run.stderr) == (0, "ok\n", ""), run.stdout + run.stderr


def check_celery(access: Access) -> None:
    worker = [sys.executable, "-m", "celery", "--app", "compat.jobs", "worker", "--concurrency", "2"]
    with running(worker, {**os.environ, "REDIS_URL": access.url()}), jobs.celery_app(access.url()) as app:
        app.set_current()
        add, total, fail = (app.tasks[name] for name in ("add", "total", "fail"))
        assert add.apply_async((1, 2), countdown=0.2).get(PATIENCE) == 3
        assert celery.chord([add.s(n, n) for n in range(20)], total.s())().get(PATIENCE) == 380
        assert isinstance(fail.delay().get(PATIENCE, propagate=False), ValueError)
        assert app.control.ping(timeout=PATIENCE, limit=1)
        # Results that are collected after the server has gone would try to reach it again.
        app.backend.result_consumer.stop()


def check_rq(access: Access) -> None:
    queue = rq.Queue(connection=connect(access))
    first = queue.enqueue(jobs.add, 1, 2)
    dependent = queue.enqueue(jobs.add, 3, 4, depends_on=first)
    scheduled = queue.enqueue_in(timedelta(seconds=1), jobs.add, 5, 6)
    failing = queue.enqueue(jobs.fail, retry=rq.Retry(max=1))
    with running([sys.executable, "-m", "rq.cli", "worker", "--with-scheduler", "--url", access.url()]):
        eventually("the jobs", lambda: dependent.is_finished and scheduled.is_finished and failing.is_failed)
    assert [job.return_value(refresh=True) for job in (first, dependent, scheduled)] == [3, 7, 11]
    assert queue.count == 0 and queue.failed_job_registry.get_job_ids() == [failing.id]


# Series that the usual dashboards draw.
METRICS = """
    blocked_clients commands_duration_seconds_total commands_processed_total commands_total config_maxclients
    connected_clients_details connected_clients connected_slaves cpu_user_seconds_total db_keys db_keys_expiring
    evicted_keys_total expired_keys_total instance_info key_size keyspace_hits_total keyspace_misses_total
    memory_max_bytes memory_used_bytes memory_used_rss_bytes net_input_bytes_total net_output_bytes_total
    rejected_connections_total slowlog_length stream_group_consumers stream_length uptime_in_seconds
"""


def check_exporter(access: Access) -> None:
    with connect(access) as client:
        client.set("watched", 1, ex=1000)
        client.xadd("events", {"a": 1})
        client.xgroup_create("events", "group")
    address = f"127.0.0.1:{free_port()}"
    files = access.files("-tls-ca-cert-file", "-tls-client-cert-file", "-tls-client-key-file")
    flags = {"-redis.addr": access.address(), "-redis.password": access.password, "-web.listen-address": address}
    flags |= {"-check-keys": "watch*", "-check-streams": "events", "-export-client-list": "true", **files}
    with running(["prometheus-redis-exporter", *(f"{name}={value}" for name, value in flags.items())]) as log:
        pages: list[str] = []

        def scrape() -> bool:
            try:
                with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                    f"http://{address}/metrics"
                ) as page:
                    pages.append(page.read().decode())
            except OSError:
                return False
            return True

        eventually("a scrape", scrape)
        assert "\nredis_up 1\n" in pages[0] and '\nredis_exporter_last_scrape_error{err=""} 0\n' in pages[0]
        missing = set(METRICS.split()) - set(re.findall(r"^redis_(\w+)", pages[0], re.M))
        assert not missing, missing
        assert not re.search("level=(error|warn)", log())


CHECKS: dict[str, Callable[[Access], None]] = {
    "redis-py": check_redis_py,
    "ioredis": partial(check_node, "ioredis.js"),
    "node-redis": partial(check_node, "node-redis.js"),
    "bullmq": partial(check_node, "bullmq.js"),
    "celery": check_celery,
    "rq": check_rq,
    "exporter": check_exporter,
}

if __name__ == "__main__":
    sys.exit(main(__doc__, CHECKS))
