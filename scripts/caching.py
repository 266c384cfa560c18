#!/usr/bin/env python3
"""Compares the segment tree with Redis's CLIENT TRACKING.

Many clients read the same keys. The table shows what that costs the server in memory, and how many keys one client must
load again after it has lost its connection while some keys were written. Then pipelined SET is run with and without
the tree in use.
"""

import argparse
import csv
import statistics
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(REPOSITORY / "redis-compat"), str(REPOSITORY / "examples")]

import redis  # noqa: E402
from cache import Cache  # noqa: E402
from compat.resp import Client, encode, words  # noqa: E402
from compat.servers import Server  # noqa: E402

BATCH = 1000


def allocated(server: Server) -> float:
    """MiB."""
    return next(int(line.split()[1]) for line in server.proc("status").splitlines() if "RssAnon" in line) / 1024


def batches(count: int) -> list[list[bytes]]:
    return [[b"key:%012d" % n for n in range(base, base + BATCH)] for base in range(0, count, BATCH)]


def fill(server: Server, count: int) -> None:
    client = Client(server.port)
    for keys in batches(count):
        client.call("MSET", *(word for key in keys for word in (key, b"x" * 100)))


def read_all(client: Client, command: list[bytes], count: int) -> None:
    """Skips over the replies, since parsing them would take far longer than serving them."""
    client.socket.sendall(b"".join(encode(command + keys) for keys in batches(count)) + encode(words("ECHO", "END")))
    tail = b""
    while not tail.endswith(b"END\r\n"):
        tail = tail[-8:] + client.socket.recv(1 << 20)


def memory_cost(server: Server, clients: int, count: int, uses_tree: bool) -> float:
    fill(server, count)
    readers = [Client(server.port, 3) for _ in range(clients)]
    # Once through with nothing remembered, so that buffers and caches are not counted.
    read_all(readers[0], words("MGET"), count)
    before = allocated(server)
    for reader in readers:
        if not uses_tree:
            reader.call("CLIENT", "TRACKING", "ON")
        read_all(reader, words("SEGTREE", "GET") if uses_tree else words("MGET"), count)
    if uses_tree:
        # The tree's pages are allocated as writes reach them.
        fill(server, count)
    return allocated(server) - before


def reloads_with_tree(server: Server, count: int, writes: int) -> int:
    connection = redis.Redis(port=server.port, host="127.0.0.1")
    cache = Cache(connection)
    for keys in batches(count):
        for key in keys:
            cache.get(key)
    connection.connection_pool.disconnect()
    Client(server.port).pipeline([words("SET", b"key:%012d" % n, "new") for n in range(0, count, count // writes)])
    cache.refresh()
    return count - len(cache.entries)


def set_rate(server: Server) -> float:
    flags = ["-h", "127.0.0.1", "-p", str(server.port), "--csv", "-r", "1000000", "-n", "1000000", "-P", "16"]
    run = subprocess.run(
        ["redis-benchmark", *flags, "SET", "key:__rand_int__", "x" * 100], capture_output=True, text=True
    )
    return float(list(csv.DictReader(run.stdout.splitlines()))[-1]["rps"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(REPOSITORY / "target/release/varvekv"))
    parser.add_argument("--peer", default="redis-server")
    parser.add_argument("--clients", type=int, default=100)
    parser.add_argument("--keys", type=int, default=100_000)
    parser.add_argument("--writes", type=int, default=1000, help="made while the client is away")
    parser.add_argument("--rounds", type=int, default=7, help="of SET")
    args = parser.parse_args()
    print(f"{'':20}{'server MiB':>12}{'keys reloaded':>15}")
    for name, binary, uses_tree in [
        ("segment tree", args.server, True),
        ("varvekv tracking", args.server, False),
        ("Redis tracking", args.peer, False),
    ]:
        with Server(binary) as server:
            cost = memory_cost(server, args.clients, args.keys, uses_tree)
            # Tracking cannot say what changed while a client was away, so that client must drop everything.
            reloads = reloads_with_tree(server, args.keys, args.writes) if uses_tree else args.keys
            print(f"{name:20}{cost:12.0f}{reloads:15}", flush=True)
    with Server(args.server) as plain, Server(args.server) as polled:
        Client(polled.port).call("SEGTREE", "VALUES", 1)
        for server in (plain, polled):
            fill(server, 1_000_000)
        ratios = [set_rate(polled) / set_rate(plain) for _ in range(args.rounds)]
        print(f"pipelined SET with the tree in use: {statistics.median(ratios):.2f} of the rate without it")


if __name__ == "__main__":
    main()
