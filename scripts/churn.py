#!/usr/bin/env python3
"""Keeps a bounded set of data changing, and fails if memory, open files, mappings or the directory keep growing.

Beside transactions over every type there are overwrites, keys that expire, queues, scripts, subscribers, and clients
that come and go. With --valgrind it checks for leaks instead; that needs a build which uses the system's allocator:

    cargo build --release --features system-allocator
"""

import argparse
import contextlib
import re
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

import workload
from compat.resp import Client, encode, words
from compat.servers import ROOT, Server

VALUE = "x" * 400
# How much more than in the second quarter of the run a figure may be in the last, on average.
ALLOWED_GROWTH = 1.1


def benchmark(server: Server, requests: int, *command: str) -> None:
    flags = ["-h", "127.0.0.1", "-p", str(server.port), "-q", "-P", "16", "-c", "8", "-n", str(requests)]
    subprocess.run(["redis-benchmark", *flags, "-r", str(5 * requests), *command], check=True, capture_output=True)


def visit(server: Server, number: int) -> None:
    """A client that starts many things, and leaves in the middle of them."""
    with contextlib.closing(Client(server.port, protocol=3)) as client:
        client.call("CLIENT", "TRACKING", "ON")
        client.call("EVAL", f"return redis.call('GET', 'key:{number:012}')", 0)
        client.call("WATCH", f"watched:{number}")
        client.call("SEGTREE", "GET", f"key:{number:012}")
        client.call("SUBSCRIBE", f"channel:{number}")
        client.socket.sendall(encode(words("BLPOP", f"never:{number}", 0)) + b"*3\r\n$3\r\nSET\r\n$1000\r\nhalf")


def churn(server: Server, client: Client, lap: int, size: int) -> int:
    """Returns the number of commands."""
    benchmark(server, size, "SET", "key:__rand_int__", VALUE)
    benchmark(server, size, "GET", "key:__rand_int__")
    benchmark(server, size // 4, "SET", f"session:{lap}:__rand_int__", VALUE, "PX", "2000")
    benchmark(server, size // 4, "HSET", f"batch:{lap}", "__rand_int__", VALUE)
    benchmark(server, size // 4, "LPUSH", "queue", VALUE)
    benchmark(server, size // 4, "RPOP", "queue")
    client.pipeline([words("DEL", f"batch:{lap - 2}"), words("LTRIM", "queue", 0, 1000)])
    numbers = range(lap * size // 100, (lap + 1) * size // 100)
    workload.send(
        client, b"".join(workload.transaction(0, number) for number in numbers).replace(b"FLUSHDB", b"UNWATCH")
    )
    for number in numbers[::10]:
        visit(server, number)
    return 3 * size


def measure(server: Server) -> dict[str, float]:
    assert server.process
    sizes = []
    for path in server.dir.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            sizes.append(path.stat().st_size)
    allocated = next(line for line in server.proc("status").splitlines() if line.startswith("RssAnon"))
    return {
        "allocated MiB": int(allocated.split()[1]) / 1024,
        "open files": len(list(Path(f"/proc/{server.process.pid}/fd").iterdir())),
        "mappings": server.proc("maps").count("\n"),
        "data files": len(sizes),
        "directory MiB": sum(sizes) / 2**20,
    }


def stays_flat(binary: str, minutes: float) -> bool:
    samples: list[dict[str, float]] = []
    with Server(binary, "--maxmemory", "128mb") as server, contextlib.closing(Client(server.port)) as client:
        end, commands = time.monotonic() + 60 * minutes, 0
        while time.monotonic() < end or len(samples) < 4:
            commands += churn(server, client, len(samples), 100_000)
            samples.append(measure(server))
        print(f"{commands:,} commands, {int(client.info('log_written_bytes')) >> 20:,} MiB logged")
    quarters = [samples[len(samples) * n // 4 : len(samples) * (n + 1) // 4] for n in range(4)]
    means = {name: [statistics.mean(sample[name] for sample in part) for part in quarters] for name in samples[0]}
    print(f"{'mean, by quarter':18}{1:8}{2:8}{3:8}{4:8}{'peak':>8}")
    for name, row in means.items():
        print(f"{name:18}" + "".join(f"{mean:8.0f}" for mean in [*row, max(sample[name] for sample in samples)]))
    return all(row[3] <= row[1] * ALLOWED_GROWTH + 2 for row in means.values())


def leaks_nothing(binary: str) -> bool:
    checks = [
        "--leak-check=full",
        "--errors-for-leak-kinds=definite,indirect",
        "--error-exitcode=9",
        "--fair-sched=yes",
    ]
    with Server(binary, "--maxmemory", "8mb", launcher=["valgrind", *checks]) as server:
        with contextlib.closing(Client(server.port)) as client:
            for lap in range(10):
                churn(server, client, lap, 4000)
            print(", ".join(f"{name} {client.info(name)}" for name in ("compacted_segments", "cold_reads")))
        server.stop(signal.SIGTERM)
        assert server.process
        report = "\n".join(line for line in server.log().splitlines() if line.startswith("=="))
        print(report)
        allocations = re.search(r"total heap usage: ([\d,]+) allocs", report)
        if not allocations or int(allocations[1].replace(",", "")) < 100_000:
            sys.exit("valgrind has seen too few allocations: build with --features system-allocator")
        return server.process.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--valgrind", action="store_true")
    args = parser.parse_args()
    has_passed = leaks_nothing(args.server) if args.valgrind else stays_flat(args.server, args.minutes)
    print("passed" if has_passed else "FAILED")
    return not has_passed


if __name__ == "__main__":
    sys.exit(main())
