#!/usr/bin/env python3
"""Measures a release build with far more data than memory.

The server runs in a cgroup of its own, page cache included, and is given no memory flag. It loads the keys, is
killed and restarted, and has a sample of them checked. Needs root and the cgroup v1 memory controller.
"""

import argparse
import contextlib
import csv
import os
import random
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client
from compat.servers import ROOT, Server

BATCH = 1000
# A prime, so that multiplying by it visits every key once, in an order that has no locality.
STRIDE = 2_654_435_761


@contextlib.contextmanager
def memory_cap(limit: int) -> Iterator[Callable[[], None]]:
    """Yields a function that puts the calling process under the cap."""
    groups = Path("/proc/self/cgroup").read_text().splitlines()
    own = next(line.split(":", 2)[2] for line in groups if ":memory:" in line)
    group = Path(f"/sys/fs/cgroup/memory{own}/varvekv-{uuid.uuid4().hex}")

    def enter() -> None:
        (group / "cgroup.procs").write_text(str(os.getpid()))

    group.mkdir()
    try:
        (group / "memory.limit_in_bytes").write_text(str(limit))
        yield enter
    finally:
        group.rmdir()


def figure(server: Server, file: str, name: str) -> int:
    return next(int(line.split()[1]) for line in server.proc(file).splitlines() if line.startswith(name))


def value_of(number: int, size: int) -> bytes:
    return b"%0*d" % (size, number)


def load(server: Server, count: int, size: int, stride: int) -> None:
    client, began = Client(server.port), time.monotonic()
    pair = b"$16\r\nkey:%%012d\r\n$%d\r\n%%0%dd\r\n" % (size, size)
    for base in range(0, count, BATCH):
        numbers = [n * stride % count for n in range(base, base + BATCH)]
        client.socket.sendall(b"*%d\r\n$4\r\nMSET\r\n" % (2 * BATCH + 1) + b"".join([pair % (n, n) for n in numbers]))
        # One request is always on its way, so that the server need not wait for this script.
        assert base == 0 or client.read().text == b"OK"
    assert client.read().text == b"OK"
    seconds, written = time.monotonic() - began, figure(server, "io", "write_bytes")
    print(f"load: {count / seconds:,.0f} keys/s, {written / (count * (16 + size)):.1f} bytes written a byte stored")


def benchmark(server: Server, count: int, requests: int, *command: str) -> None:
    read, written = figure(server, "io", "read_bytes"), figure(server, "io", "write_bytes")
    flags = ["-h", "127.0.0.1", "-p", str(server.port), "--csv", "-r", str(count), "-n", str(requests), "-P", "16"]
    report = subprocess.run(["redis-benchmark", *flags, *command], capture_output=True, text=True, check=True).stdout
    rate = float(list(csv.DictReader(report.splitlines()))[-1]["rps"])
    read, written = figure(server, "io", "read_bytes") - read, figure(server, "io", "write_bytes") - written
    print(
        f"random {command[0]}: {rate:,.0f} ops/s, {read // requests} bytes read and {written // requests} written an op"
    )


def verify(server: Server, count: int, size: int) -> None:
    client = Client(server.port)
    assert int(client.call("DBSIZE").text) == count
    for _ in range(20):
        numbers = [random.randrange(count + count // 10) for _ in range(BATCH)]
        values = client.call("MGET", *(b"key:%012d" % n for n in numbers)).texts()
        assert values == [value_of(n, size) if n < count else b"" for n in numbers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--millions", type=int, default=5, help="of keys")
    parser.add_argument("--value-size", type=int, default=16)
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    parser.add_argument("--in-order", action="store_true", help="load the keys in order, not scattered")
    parser.add_argument("--rebuild", action="store_true", help="also time a start with the index deleted")
    args = parser.parse_args()
    count, size = args.millions * 1_000_000, args.value_size
    with memory_cap(args.cap << 20) as enter, Server(args.server, before_exec=enter) as server:
        load(server, count, size, 1 if args.in_order else STRIDE)
        print(f"memory allocated: {figure(server, 'status', 'RssAnon') >> 10} MiB")
        server.stop()
        print(f"restart after SIGKILL: {server.start():.2f} s", flush=True)
        verify(server, count, size)
        if args.rebuild:
            server.stop()
            shutil.rmtree(server.dir / "index")
            print(f"restart with no index: {server.start():.1f} s", flush=True)
            verify(server, count, size)
        benchmark(server, count, 200_000, "GET", "key:__rand_int__")
        benchmark(server, count, 200_000, "SET", "key:__rand_int__", "x" * size)
        client = Client(server.port)
        print(", ".join(f"{name} {int(client.info(name)) >> 20} MiB" for name in ("disk_bytes", "index_disk_bytes")))


if __name__ == "__main__":
    main()
