#!/usr/bin/env python3
"""Measures varvekv beside another server, in turn and on loopback, and prints the tables of docs/performance.md.

A server that takes Redis's flags is named by its binary. Name any other with a whole command, in which {port} and {dir}
are filled in, and {fsync} with everysec or always:  --peer 'kvrocks --port {port} --dir {dir}'
"""

import argparse
import contextlib
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client
from compat.servers import ROOT, Server
from measuring import KEY, VALUE, Load, Result, chart, fill, memory, rates_while, running, settle, timed

KEYS = 1_000_000
SET, GET = ("SET", KEY, VALUE), ("GET", KEY)


class Case(NamedTuple):
    title: str
    load: Load
    fsync: str = "everysec"


CASES = {
    "set": Case("SET, pipelined", Load(SET, 2_000_000)),
    "get": Case("GET, pipelined", Load(GET, 2_000_000)),
    "set-1": Case("SET", Load(SET, 200_000, depth=1)),
    "get-1": Case("GET", Load(GET, 200_000, depth=1)),
    "set-alone": Case("SET, one client", Load(SET, 50_000, depth=1, connections=1)),
    "get-alone": Case("GET, one client", Load(GET, 50_000, depth=1, connections=1)),
    "set-ex": Case("SET EX, pipelined", Load(("SET", "brief:__rand_int__", VALUE, "EX", "3600"), 1_500_000)),
    "incr": Case("INCR, pipelined", Load(("INCR", "count:__rand_int__"), 1_500_000)),
    "hset": Case("HSET, pipelined", Load(("HSET", "hash", "field:__rand_int__", VALUE), 1_000_000)),
    "sadd": Case("SADD, pipelined", Load(("SADD", "set", "member:__rand_int__"), 1_000_000)),
    "lpush": Case("LPUSH, pipelined", Load(("LPUSH", "list", VALUE), 1_000_000)),
    "zadd": Case("ZADD, pipelined", Load(("ZADD", "ranks", "__rand_int__", "member:__rand_int__"), 600_000)),
    "xadd": Case("XADD, pipelined", Load(("XADD", "stream", "*", "field", VALUE), 1_000_000)),
    "set-always": Case("SET, pipelined, always", Load(SET, 1_000_000), "always"),
    "set-1-always": Case("SET, always", Load(SET, 150_000, depth=1), "always"),
}
HEADER = "| workload | ops/s | peer | ratio | CPU, µs | peer | p50, ms | peer | p99, ms | peer |\n" + "|---" * 10 + "|"


class Bench:
    def __init__(self, servers: list[str], rounds: int) -> None:
        self.servers, self.rounds = servers, rounds
        self.ratios: dict[str, float] = {}

    @contextlib.contextmanager
    def pair(self, keys: int, fsync: str = "everysec") -> Iterator[list[Server]]:
        with running(self.servers[0], fsync) as ours, running(self.servers[1], fsync) as peer:
            for server in (ours, peer):
                fill(server, keys)
            yield [ours, peer]

    def compare(self, title: str, pair: list[Server], measure: Callable[[Server], Result]) -> None:
        runs = [[measure(server) for server in pair] for _ in range(self.rounds)]
        # A row shows one round, so that its ratio is that of its own two rates.
        ours, peer = sorted(runs, key=lambda run: run[0].rate / run[1].rate)[(len(runs) - 1) // 2]
        ratio = self.ratios[title] = ours.rate / peer.rate
        latencies = " | ".join(f"{ms:.3g}" if ms else "" for ms in (ours.p50, peer.p50, ours.p99, peer.p99))
        rates = f"{three_digits(ours.rate)} | {three_digits(peer.rate)} | {ratio:.2f}"
        print(f"| {title} | {rates} | {ours.cpu:.2f} | {peer.cpu:.2f} | {latencies} |", flush=True)

    def commands(self, cases: list[Case]) -> None:
        for fsync in sorted({case.fsync for case in cases}, reverse=True):
            with self.pair(KEYS, fsync) as pair:
                for case in (case for case in cases if case.fsync == fsync):
                    self.compare(case.title, pair, case.load.run)

    def sessions(self) -> None:
        with tempfile.TemporaryDirectory() as scratch, self.pair(0) as pair:
            client = f"{scratch}/sessions"
            subprocess.run(["rustc", "-O", "--edition=2024", "-o", client, ROOT / "scripts/sessions.rs"], check=True)

            def visit(depth: int, visits: int, server: Server) -> Result:
                command = [client, str(server.port), str(depth), str(visits)]
                return timed(server, visits, lambda: Result(float(subprocess.check_output(command))))

            # By then about as many sessions are deleted as are created.
            for server in pair:
                visit(16, 3 * KEYS, server)
            self.compare("sessions, pipelined", pair, partial(visit, 16, KEYS))
            self.compare("sessions", pair, partial(visit, 1, KEYS // 4))

    def scale(self) -> None:
        print("\n| pipelined, ops/s | 1 million keys | 10 million | share |\n|---|---|---|---|")
        for name in self.servers:
            with running(name) as small, running(name) as large:
                fill(small, KEYS)
                fill(large, 10 * KEYS)
                for load in (CASES["get"].load, CASES["set"].load):
                    runs = [(load.run(small), load._replace(keys=10 * KEYS).run(large)) for _ in range(self.rounds)]
                    few, many = (statistics.median(run[side].rate for run in runs) for side in (0, 1))
                    row = f"{round(few, -3):,.0f} | {round(many, -3):,.0f} | {many / few:.0%}"
                    print(f"| {label(name)} {load.command[0]} | {row} |", flush=True)

    def idle(self) -> None:
        print("\n| 10,000 idle connections | memory, MB | pipelined GET, share of the rate without |\n|---|---|---|")
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        with self.pair(KEYS) as pair:
            for name, server in zip(self.servers, pair, strict=True):
                with contextlib.closing(Client(server.port)) as client:
                    client.call("CONFIG", "SET", "maxclients", 11_000)
                shares, costs = [], []
                for _ in range(self.rounds):
                    alone, before = CASES["get"].load.run(server).rate, memory(server)
                    with contextlib.ExitStack() as crowd:
                        for _ in range(10_000):
                            assert crowd.enter_context(contextlib.closing(Client(server.port))).call("PING").kind == "+"
                        costs.append(memory(server) - before)
                        shares.append(CASES["get"].load.run(server).rate / alone)
                    settle(server)
                print(f"| {label(name)} | {max(costs) / 1e6:.0f} | {statistics.median(shares):.0%} |", flush=True)

    def steady(self, seconds: int) -> None:
        print(
            f"\n| {seconds} s of overwrites | median, ops/s | worst second | p99.9, ms | longest, ms |"
            + "\n"
            + "|---" * 5
            + "|"
        )
        for name in self.servers:
            with running(name) as server:
                fill(server, KEYS)
                load = CASES["set"].load
                load = load._replace(requests=int(load._replace(requests=5_000_000).run(server).rate * seconds))
                began = time.monotonic()
                rates, result = rates_while(server, partial(load.run, server, patience=4 * seconds))
                median = statistics.median(rates)
                row = f"{round(median, -3):,.0f} | {min(rates) / median:.0%} | {result.p999:.3g} | {result.longest:.3g}"
                print(f"| {label(name)}, {time.monotonic() - began:.0f} s | {row} |", flush=True)


def three_digits(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.0f}"


def label(server: str) -> str:
    return Path(server.split()[0]).name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual, long = [*CASES, "sessions"], ["scale", "idle", "steady"]
    parser.add_argument("parts", nargs="*", default=usual, help=f"of {' '.join(usual)}; on request {' '.join(long)}")
    parser.add_argument("--server", help="default: a release build, which is made first")
    parser.add_argument("--peer", default="redis-server")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=300, help="of `steady`, for each server")
    parser.add_argument("--chart", type=Path, help="an SVG file to draw the ratios in")
    args = parser.parse_args()
    if unknown := set(args.parts) - {*usual, *long}:
        sys.exit(f"no such part: {' '.join(unknown)}")
    if not args.server:
        subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    bench = Bench([args.server or str(ROOT / "target/release/varvekv"), args.peer], args.rounds)
    if set(args.parts) & set(usual):
        print(HEADER)
    bench.commands([case for name, case in CASES.items() if name in args.parts])
    others: dict[str, Callable[[], None]] = {"sessions": bench.sessions, "scale": bench.scale, "idle": bench.idle}
    others["steady"] = partial(bench.steady, args.seconds)
    for name, run in others.items():
        if name in args.parts:
            run()
    if args.chart:
        args.chart.write_text(chart(bench.ratios, label(args.peer)))


if __name__ == "__main__":
    main()
