#!/usr/bin/env python3
"""Fills a directory, kills the server in the middle of writing, and times how soon it answers again."""

import argparse
import contextlib
import os
import random
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server

BATCH = 500


def value_of(number: int, size: int) -> bytes:
    return (b"%012d" % number).ljust(size, b".")


def forget_cached_pages(directory: Path) -> None:
    for path in directory.glob("*/*"):
        with path.open("rb") as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--gigabytes", type=float, default=10)
    parser.add_argument("--value-size", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    count, size = int(args.gigabytes * 1e9 / args.value_size) // BATCH * BATCH, args.value_size
    with Server(args.server) as server:
        with contextlib.closing(Client(server.port)) as client:
            for base in range(0, count, BATCH):
                pairs = [part for n in range(base, base + BATCH) for part in (b"key:%012d" % n, value_of(n, size))]
                assert client.pipeline([[b"MSET", *pairs]])[0].text == b"OK"
            print(f"{count:,} keys, {int(client.info('disk_bytes')) / 1e9:.1f} GB")
        for is_cold in [False] * args.rounds + [True] * args.rounds:
            flags = ["-h", "127.0.0.1", "-p", str(server.port), "-q", "-P", "16", "-n", "100000000", "-r", "1000000"]
            command = ["redis-benchmark", *flags, "SET", "other:__rand_int__", "x" * random.choice([10, size])]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
                time.sleep(2 + 3 * random.random())
                server.stop()
                load.kill()
            if is_cold:
                forget_cached_pages(server.dir)
            seconds = server.start()
            with contextlib.closing(Client(server.port)) as client:
                numbers = random.sample(range(count), BATCH)
                values = client.pipeline([words("GET", b"key:%012d" % n) for n in numbers])
                assert [reply.text for reply in values] == [value_of(n, size) for n in numbers]
            replayed = server.log().rpartition(" later records")[0].split()[-1]
            print(f"{'cold' if is_cold else 'warm'} page cache: {seconds:.2f} s, {int(replayed):,} records replayed")


if __name__ == "__main__":
    main()
