"""Runs the examples, and redis-py's own cache, against varvekv."""

import argparse
import subprocess
import sys
import time

import redis
from redis.cache import CacheConfig

from .resp import Client
from .servers import ROOT, Server


def check_redis_py(server: Server) -> None:
    other = Client(server.port)
    cached = redis.Redis(host="127.0.0.1", port=server.port, protocol=3, cache_config=CacheConfig())
    other.call("SET", "key", "old")
    assert cached.get("key") == b"old"
    reads = other.info("keyspace_hits")
    assert [cached.get("key") for _ in range(10)] == [b"old"] * 10 and other.info("keyspace_hits") == reads
    for change, expected in [(["SET", "key", "new"], b"new"), (["FLUSHALL"], None)]:
        other.call(*change)
        patience = time.monotonic() + 60
        while cached.get("key") != expected:
            assert time.monotonic() < patience, f"{change} never reached the cache"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    with Server(parser.parse_args().server) as server:
        url = f"redis://127.0.0.1:{server.port}"
        subprocess.run([sys.executable, "examples/cache.py", url], cwd=ROOT, check=True)
        subprocess.run(["cargo", "run", "--quiet", "--example", "cache", "--", url], cwd=ROOT, check=True)
        check_redis_py(server)
    print("3 passed, 0 failed")


if __name__ == "__main__":
    main()
