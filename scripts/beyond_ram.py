#!/usr/bin/env python3
"""Measures a release build under workloads that are far larger than memory, and prints a Markdown table.

Each scenario has a new server in a cgroup of its own, page cache included, with no memory flag. Key names are
scattered, as ids and hashes are. Every GET's value and the length of the collections that are read are verified. Needs
rustc, root and the cgroup v1 memory controller.
"""

import argparse
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.servers import ROOT, Server
from generator import KEY_DIGITS, UNLIMITED, Measurement, Workload
from measuring import memory_cap, settle

COLUMNS = [
    "workload",
    "requests",
    "ops/s",
    "in the last quarter",
    "longest wait, ms",
    "disk bytes read for each",
    "written",
    "directory / data",
    "peak memory, MiB",
]
LOAD_SECONDS = 240
SETTLE_SECONDS = 120
# The merges that follow a load begin only once writing has paused for a while.
LULL_SECONDS = 3
SCORE_SIZE = 8


class Bench:
    """One scenario's server, and what has been loaded into it."""

    def __init__(self, name: str, server: Server, scale: float) -> None:
        self.name = name
        self.server = server
        self.scale = scale
        # Key names, fields, scores and values.
        self.data_bytes = 0
        # The mean number of requests that a key got.
        self.laps = 0.0

    def scaled(self, number: int) -> int:
        return math.ceil(number * self.scale)

    def loading(self, keys: int, laps: int = 1) -> Workload:
        """Gives each key a turn, `laps` times. The time limit is not scaled: it only ends a load that is too slow."""
        return Workload(self.scaled(keys), self.scaled(keys) * laps, LOAD_SECONDS)

    def load(self, title: str, workload: Workload, command: str, element_size: int = 0) -> Workload:
        """Returns a workload of uniform requests for the keys that were loaded in time.

        `element_size` is what a request adds to its key beside the value.
        """
        result = workload.run(self.server, command)
        keys = min(workload.keys, result.requests)
        assert int(self.server.call("DBSIZE").text) == keys
        key_size = len(command.split()[1].format(key="0" * KEY_DIGITS))
        self.data_bytes = keys * key_size + result.requests * (element_size + workload.value_size)
        settle(self.server, SETTLE_SECONDS, LULL_SECONDS)
        self.show(title + " (out of time)" * (result.requests < workload.requests), result)
        self.laps = result.requests / keys
        return workload._replace(
            keys=keys, requests=UNLIMITED, seconds=self.scaled(20), order="uniform", connections=16, depth=16
        )

    def measure(self, title: str, workload: Workload, *commands: str) -> Measurement:
        result = workload.run(self.server, *commands)
        self.show(title, result)
        return result

    def show(self, title: str, result: Measurement) -> None:
        counts = result.requests, result.rate, result.last_quarter_rate, result.longest_ms, result.read, result.written
        space = int(self.server.info()["disk_bytes"]) / self.data_bytes
        cells = [f"{self.name}: {title}", *(f"{count:,.0f}" for count in counts), f"{space:.2f}"]
        print(f"| {' | '.join(cells)} | {result.peak_memory >> 20} |", flush=True)


def small_keys(bench: Bench) -> None:
    """40 million keys of 21 bytes with 16-byte values, whose index alone is larger than memory."""
    get, put = "GET user:{key}", "SET user:{key} {value}"
    uniform = bench.load("load", bench.loading(40_000_000), put)
    bench.measure("uniform GET", uniform, get)
    bench.measure("uniform SET", uniform._replace(version=1, seconds=bench.scaled(40)), put)


def documents(bench: Bench) -> None:
    """4 million JSON documents of 1,000 bytes, read uniformly and then as in YCSB's workloads C, B and A."""
    get, put = "GET doc:{key}", "SET doc:{key} {value}"
    uniform = bench.load("load", bench.loading(4_000_000)._replace(values="json", value_size=1000), put)
    bench.measure("uniform GET", uniform, get)
    zipf = uniform._replace(order="zipf")
    bench.measure("Zipf GET, warming up", zipf._replace(seconds=bench.scaled(30)), get)
    bench.measure("Zipf GET", zipf, get)
    bench.measure("Zipf, 5% SET", zipf._replace(version=1), *[get] * 19, put)
    bench.measure("Zipf, 50% SET", zipf._replace(version=2, seconds=bench.scaled(40)), get, put)


def hashes(bench: Bench) -> None:
    """30,000 hashes gain a 100-byte field in turn, up to 400 each. Then whole hashes are read."""
    loading = bench.loading(30_000, laps=400)._replace(value_size=100)
    uniform = bench.load("HSET in turn", loading, "HSET hash:{key} f{lap} {value}", element_size=len("f399"))
    result = bench.measure("uniform HGETALL", uniform._replace(depth=1), "HGETALL hash:{key}")
    assert math.floor(bench.laps) <= result.array_elements / 2 / result.requests <= math.ceil(bench.laps)


def sorted_sets(score: str, bench: Bench) -> None:
    """50,000 sorted sets gain a 32-byte member in turn, up to 300 each. Then the top 50 of each are read."""
    loading = bench.loading(50_000, laps=300)._replace(value_size=32)
    uniform = bench.load("ZADD in turn", loading, f"ZADD zset:{{key}} {score} {{value}}", element_size=SCORE_SIZE)
    result = bench.measure("uniform ZREVRANGE", uniform._replace(depth=1), "ZREVRANGE zset:{key} 0 49")
    length = min(bench.laps, 50)
    assert math.floor(length) <= result.array_elements / result.requests <= math.ceil(length)


SCENARIOS: dict[str, Callable[[Bench], None]] = {
    "small-keys": small_keys,
    "documents": documents,
    "hashes": hashes,
    # Scores rise, as timestamps do.
    "feeds": partial(sorted_sets, "{lap}"),
    "leaderboards": partial(sorted_sets, "{random}"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"any of {', '.join(SCENARIOS)}; all by default")
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--scale", type=float, default=1, help="multiplies the keys, and the time of each measurement")
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    args = parser.parse_args()
    if unknown := [name for name in args.scenarios if name not in SCENARIOS]:
        parser.error(f"no such scenario: {', '.join(unknown)}")
    if args.scale <= 0:
        parser.error("--scale must be above 0")
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|", flush=True)
    for name in args.scenarios or SCENARIOS:
        with memory_cap(args.cap << 20) as enter, Server(args.server, before_exec=enter) as server:
            SCENARIOS[name](Bench(name, server, args.scale))


if __name__ == "__main__":
    main()
