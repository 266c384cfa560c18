#!/usr/bin/env python3
"""Measures varvekv beside other servers, in turn and on loopback, and prints the tables of docs/performance.md.

A server that takes Redis's flags is named by its binary. Name any other with a whole command, in which {port} and {dir}
are filled in, and {fsync} with everysec or always:  --peer 'kvrocks --port {port} --dir {dir}'
"""

import argparse
import contextlib
import itertools
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from cases import CASES, Case
from compat import peers
from compat.resp import Client
from compat.servers import ROOT, Server
from measuring import (
    Result,
    chart,
    fill,
    fill_with,
    longest_waits,
    loop_seconds,
    memory,
    rates_while,
    running,
    settle,
    timed,
)

KEYS = 1_000_000
LONG_VALUE = 500_000_000


class Bench:
    def __init__(self, servers: list[str], rounds: int) -> None:
        """The first of `servers` is varvekv, and the others are its peers."""
        self.servers, self.rounds = servers, rounds
        self.ratios: dict[str, list[float]] = {}

    def print_header(self) -> None:
        ratios = " | ".join(f"× {label(name)}" for name in self.servers[1:])
        print(f"| workload | ops/s | {ratios} | CPU, µs | p99, ms |\n" + "|---" * (3 + len(self.servers)) + "|")

    @contextlib.contextmanager
    def started(self, keys: int, fsync: str = "everysec") -> Iterator[list[Server]]:
        with contextlib.ExitStack() as stack:
            servers = [stack.enter_context(running(name, fsync)) for name in self.servers]
            for server in servers if keys else []:
                fill(server, keys)
            yield servers

    def compare(self, title: str, servers: list[Server], measure: Callable[[Server], Result]) -> None:
        runs = [[measure(server) for server in servers] for _ in range(self.rounds)]
        places = range(len(servers))
        self.ratios[title] = [statistics.median(run[0].rate / run[peer].rate for run in runs) for peer in places[1:]]
        rate = three_digits(statistics.median(run[0].rate for run in runs))
        ratios = " | ".join(f"{ratio:.2f}" for ratio in self.ratios[title])
        cpu = " / ".join(f"{statistics.median(run[place].cpu for run in runs):.1f}" for place in places)
        p99 = " / ".join(f"{statistics.median(run[place].p99 for run in runs):.1f}" for place in places)
        print(f"| {title} | {rate} | {ratios} | {cpu} | {p99 if runs[0][0].p99 else ''} |", flush=True)

    def commands(self, cases: list[Case]) -> None:
        for fsync in sorted({case.fsync for case in cases if not case.data}, reverse=True):
            with self.started(KEYS, fsync) as servers:
                for case in (case for case in cases if case.fsync == fsync and not case.data):
                    self.compare(case.title, servers, case.load.run)
        for case in cases:
            if case.data:
                with self.started(0, case.fsync) as servers:
                    fill_with(servers, case.data.requests())
                    self.compare(case.title, servers, case.load.run)

    def sessions(self) -> None:
        with tempfile.TemporaryDirectory() as scratch, self.started(0) as servers:
            client = f"{scratch}/sessions"
            subprocess.run(["rustc", "-O", "--edition=2024", "-o", client, ROOT / "scripts/sessions.rs"], check=True)

            def visit(depth: int, visits: int, server: Server) -> Result:
                command = [client, str(server.port), str(depth), str(visits)]
                return timed(server, visits, lambda: Result(float(subprocess.check_output(command))))

            # By then about as many sessions are deleted as are created.
            for server in servers:
                visit(16, 3 * KEYS, server)
            self.compare("sessions, pipelined", servers, partial(visit, 16, KEYS))
            self.compare("sessions", servers, partial(visit, 1, KEYS // 4))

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
        with self.started(KEYS) as servers:
            for name, server in zip(self.servers, servers, strict=True):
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

    def long_value(self) -> None:
        print("\n| 500 MB, longest wait of another client, ms | SET: reader | writer | GET: reader | writer |")
        print("|---" * 5 + "|")
        value = b"v" * LONG_VALUE
        requests = [b"*3\r\n$3\r\nSET\r\n$4\r\nlong\r\n$%d\r\n%s\r\n" % (len(value), value), b"GET long\r\n"]
        reply_sizes = [len(b"+OK\r\n"), len(b"$%d\r\n\r\n" % len(value)) + len(value)]
        for name in self.servers:
            with running(name) as server:
                waits = [ms for pair in zip(requests, reply_sizes, strict=True) for ms in longest_waits(server, *pair)]
                print(f"| {label(name)} | {' | '.join(f'{ms:,.0f}' for ms in waits)} |", flush=True)

    def threads(self) -> None:
        print("\n| not pipelined, the loop's CPU, µs | GET | SET |\n|---|---|---|")
        for count in ("1", "2"):
            with Server(self.servers[0], "--io-threads", count) as server:
                fill(server, KEYS)
                costs = []
                for load in (CASES["get-1"].load, CASES["set-1"].load):
                    marks = [loop_seconds(server)]
                    for _ in range(self.rounds):
                        load.run(server)
                        marks.append(loop_seconds(server))
                    costs.append(statistics.median(b - a for a, b in itertools.pairwise(marks)) / load.requests * 1e6)
                print(f"| `io-threads {count}` | {costs[0]:.1f} | {costs[1]:.1f} |", flush=True)


def three_digits(rate: float) -> str:
    return f"{float(f'{rate:.3g}'):,.0f}"


def label(server: str) -> str:
    return Path(server.split()[0]).name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    usual, long = [*CASES, "sessions"], ["scale", "idle", "steady", "long-value", "threads"]
    parser.add_argument("parts", nargs="*", default=usual, help=f"of {' '.join(usual)}; on request {' '.join(long)}")
    parser.add_argument("--server", help="default: a release build, which is made first")
    parser.add_argument("--peer", action="append", help="may be repeated; default: redis-server and Valkey")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=300, help="of `steady`, for each server")
    parser.add_argument("--chart", type=Path, help="an SVG file to draw the ratios in")
    args = parser.parse_args()
    if unknown := set(args.parts) - {*usual, *long}:
        sys.exit(f"no such part: {' '.join(unknown)}")
    if not args.server:
        subprocess.run(["cargo", "build", "--release"], cwd=ROOT, check=True)
    peer_names = args.peer or ["redis-server", peers.valkey()]
    bench = Bench([args.server or str(ROOT / "target/release/varvekv"), *peer_names], args.rounds)
    if set(args.parts) & set(usual):
        bench.print_header()
    bench.commands([case for name, case in CASES.items() if name in args.parts])
    others: dict[str, Callable[[], None]] = {"sessions": bench.sessions, "scale": bench.scale, "idle": bench.idle}
    others |= {"steady": partial(bench.steady, args.seconds), "long-value": bench.long_value, "threads": bench.threads}
    for name, run in others.items():
        if name in args.parts:
            run()
    if args.chart:
        args.chart.write_text(chart(bench.ratios, [label(name) for name in peer_names]))


if __name__ == "__main__":
    main()
