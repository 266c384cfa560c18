#!/usr/bin/env python3
"""Measures a release build with far more keys than fit in memory.

For each size, a new server runs in a cgroup of its own, page cache included, and is given no memory flag. It loads keys
of 21 bytes, is killed and restarted, and has a sample of them checked. Needs rustc, root and the cgroup v1 memory
controller.
"""

import argparse
import shutil
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.servers import ROOT, Server
from generator import KEY_DIGITS, Workload
from measuring import memory_cap

PREFIX = "user:"
SAMPLED_KEYS = 20_000
RANDOM_REQUESTS = 200_000
STORAGE_FIELDS = [
    "disk_bytes",
    "index_disk_bytes",
    "cold_tables",
    "cold_runs",
    "cold_table_bytes",
    "compression_ratio",
    "merge_backlog_bytes",
    "demotions",
    "merges",
    "cache_bytes",
    "cold_index_bytes",
]


def load(server: Server, workload: Workload, key: str) -> float:
    """Returns the keys loaded a second."""
    result = workload.run(server, f"SET {key} {{value}}")
    if result.requests < workload.keys:
        sys.exit(f"only {result.requests:,} keys were loaded in {workload.seconds} s")
    amplification = result.written / (len(PREFIX) + KEY_DIGITS + workload.value_size)
    print(
        f"load: {result.rate:,.0f} keys/s, {result.last_quarter_rate:,.0f} in the last quarter; the longest wait "
        f"{result.longest_ms:,.0f} ms; {amplification:.1f} bytes written a byte stored"
    )
    print(f"peak memory allocated: {result.peak_memory >> 20} MiB")
    return result.rate


def verify(server: Server, uniform: Workload, key: str) -> None:
    assert int(server.call("DBSIZE").text) == uniform.keys
    sample = uniform._replace(requests=SAMPLED_KEYS)
    sample.run(server, f"GET {key}")
    # Each of these names sorts just after a key that is present, so no table's key range rules it out.
    absent = sample._replace(absent=True).run(server, f"GET {key}-")
    print(f"sampled values are right; absent keys: {absent.rate:,.0f} ops/s, {absent.read:.0f} bytes read an op")


def benchmark(server: Server, workload: Workload, command: str) -> None:
    result = workload.run(server, command)
    print(
        f"random {command.split()[0]}: {result.rate:,.0f} ops/s, "
        f"{result.read:.0f} bytes read and {result.written:.0f} written an op"
    )


def show_storage(server: Server) -> None:
    info = server.info()
    fields = [
        f"{name} {int(info[name]) / (1 << 20):,.1f} MiB" if name.endswith("_bytes") else f"{name} {info[name]}"
        for name in STORAGE_FIELDS
        if name in info
    ]
    print(", ".join(fields), flush=True)


def measure(args: argparse.Namespace, count: int) -> float:
    """Returns the keys loaded a second."""
    key = PREFIX + ("{number}" if args.in_order else "{key}")
    loading = Workload(count, count, args.seconds, value_size=args.value_size)
    uniform = loading._replace(requests=RANDOM_REQUESTS, order="uniform", connections=50, depth=16)
    print(f"{count:,} keys", flush=True)
    with memory_cap(args.cap << 20) as enter, Server(args.server, before_exec=enter) as server:
        rate = load(server, loading, key)
        # The counters among these fields start again with the server.
        show_storage(server)
        server.stop()
        print(f"restart after SIGKILL: {server.start():.2f} s", flush=True)
        verify(server, uniform, key)
        if args.rebuild:
            server.stop()
            shutil.rmtree(server.dir / "index")
            print(f"restart with no index: {server.start():.1f} s", flush=True)
            verify(server, uniform, key)
        benchmark(server, uniform, f"GET {key}")
        benchmark(server, uniform._replace(version=1), f"SET {key} {{value}}")
        show_storage(server)
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--millions", type=float, nargs="+", default=[5], help="of keys, for each run")
    parser.add_argument("--value-size", type=int, default=16)
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    parser.add_argument("--seconds", type=int, default=7200, help="a load that takes longer fails")
    parser.add_argument("--in-order", action="store_true", help="load the keys in order, not scattered")
    parser.add_argument("--rebuild", action="store_true", help="also time a start with the index deleted")
    args = parser.parse_args()
    rates = [measure(args, round(millions * 1_000_000)) for millions in args.millions]
    for millions, rate in zip(args.millions[1:], rates[1:], strict=True):
        print(f"load rate of {millions:g} million keys / that of {args.millions[0]:g} million: {rate / rates[0]:.2f}")


if __name__ == "__main__":
    main()
