#!/usr/bin/env python3
"""Measures reads of hot and of cold keys in a release build that has far more data than memory.

Random values of 1,000 bytes are loaded, and one key in 25 is hot, so the hot keys are spread evenly over the log. The
server runs in a cgroup of its own, page cache included, and is given no memory flag. Needs root and the cgroup v1
memory controller.
"""

import argparse
import random
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client
from compat.servers import ROOT, Server
from measuring import Load, figure, memory_cap, parse, settle

VALUE_SIZE = 1000
BATCH = 250
HOT_SHARE = 25
SCANNED_KEYS = 1_000_000
GATHERING_ROUNDS = 20


def key_of(number: int) -> bytes:
    hot, place = divmod(number, HOT_SHARE)
    return b"key:%012d" % (number - hot - 1) if place else b"hot:%012d" % hot


def load(server: Server, count: int) -> None:
    client = Client(server.port)
    began = time.monotonic()
    pair = b"$16\r\n%%b\r\n$%d\r\n%%b\r\n" % VALUE_SIZE
    for base in range(0, count, BATCH):
        pairs = [pair % (key_of(number), random.randbytes(VALUE_SIZE)) for number in range(base, base + BATCH)]
        client.socket.sendall(b"*%d\r\n$4\r\nMSET\r\n" % (2 * BATCH + 1) + b"".join(pairs))
        assert client.read().text == b"OK"
    stored = count * (16 + VALUE_SIZE)
    rate = stored / 1e6 / (time.monotonic() - began)
    settle(server)
    written = figure(server, "io", "write_bytes") / stored
    print(f"| load, which the client limits | {rate:.0f} MB/s | {written:.2f} written for each stored |", flush=True)


def measure(server: Server, reads: Load) -> tuple[float, int]:
    """The rate, and the bytes read from the disk for each request."""
    before = figure(server, "io", "read_bytes")
    rate = parse(reads.report(server)).rate
    return rate, (figure(server, "io", "read_bytes") - before) // reads.requests


def show(title: str, rate: float, read: int) -> None:
    print(f"| {title} | {round(rate, -3):,.0f} a second | {read:,} read |", flush=True)


def scan(server: Server) -> None:
    client = Client(server.port)
    for base in range(0, SCANNED_KEYS, BATCH):
        client.call("MGET", *(b"key:%012d" % number for number in range(base, base + BATCH)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--millions", type=int, default=4, help="of keys")
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    args = parser.parse_args()
    count = args.millions * 1_000_000
    hot = Load(("GET", "hot:__rand_int__"), 1_000_000, keys=count // HOT_SHARE)
    cold = Load(("GET", "key:__rand_int__"), 200_000, depth=1, keys=count - hot.keys)
    with memory_cap(args.cap << 20) as enter, Server(args.server, before_exec=enter) as server:
        print("| | rate | disk bytes for each |\n|---|---|---|")
        load(server, count)
        show("cold keys, no pipelining", *measure(server, cold))
        for _ in range(GATHERING_ROUNDS):
            if measure(server, hot._replace(requests=400_000))[1] == 0:
                break
        show("hot keys, 16 to a pipeline, once gathered", *measure(server, hot))
        scan(server)
        show("the same, just after a scan of 1 GB", *measure(server, hot))
        size = int(Client(server.port).info("disk_bytes")) / (count * (16 + VALUE_SIZE))
        server.stop()
        print(f"\nThe directory takes {size:.2f} times the data, and a restart after SIGKILL {server.start():.2f} s.")


if __name__ == "__main__":
    main()
