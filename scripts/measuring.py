"""The benchmark's instruments."""

import concurrent.futures
import contextlib
import html
import os
import re
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from compat.resp import Client, encode, words
from compat.servers import Server

KEY, VALUE = "key:__rand_int__", "v" * 100


class Result(NamedTuple):
    rate: float
    # Latencies are in milliseconds, and the server's CPU time for an operation in microseconds.
    p50: float = 0
    p99: float = 0
    p999: float = 0
    longest: float = 0
    cpu: float = 0


class Load(NamedTuple):
    command: tuple[str, ...]
    requests: int
    depth: int = 16
    connections: int = 50
    keys: int = 1_000_000

    def report(self, server: Server, patience: int = 300) -> bytes:
        numbers = {"-p": server.port, "-n": self.requests, "-P": self.depth, "-c": self.connections, "-r": self.keys}
        command = ["redis-benchmark", "-h", "127.0.0.1", *(str(word) for flag in numbers.items() for word in flag)]
        return subprocess.check_output([*command, "--precision", "3", *self.command], timeout=patience)

    def run(self, server: Server, patience: int = 300) -> Result:
        return timed(server, self.requests, lambda: parse(self.report(server, patience)))


def parse(report: bytes) -> Result:
    shares = [(float(share), float(ms)) for share, ms in re.findall(rb"([\d.]+)% <= ([\d.]+) milli", report)]
    p999 = min(ms for share, ms in shares if share >= 99.9)
    _, _, p50, _, p99, longest = map(float, report.split()[-6:])
    return Result(float(re.findall(rb"throughput summary: ([\d.]+)", report)[0]), p50, p99, p999, longest)


def running(name: str, fsync: str = "everysec") -> Server:
    if "{port}" in name:
        return Server(name.replace("{fsync}", fsync))
    return Server(name, "--appendonly", "yes", "--appendfsync", fsync)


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


def cpu_seconds(server: Server) -> float:
    """Of all its threads, and of the children that have ended, such as those that rewrite Redis's log."""
    return sum(map(int, server.proc("stat").rpartition(")")[2].split()[11:15])) / os.sysconf("SC_CLK_TCK")


def loop_seconds(server: Server) -> float:
    """The CPU time of its first thread alone."""
    assert server.process
    return int(server.proc(f"task/{server.process.pid}/schedstat").split()[0]) / 1e9


def memory(server: Server) -> int:
    return int(re.findall(r"RssAnon:\s*(\d+)", server.proc("status"))[0]) << 10


def settle(server: Server, patience: float = 30, lull: float = 0.3) -> None:
    """Waits until the server has been nearly idle for `lull` seconds, or for `patience` seconds."""
    assert server.process
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        before = cpu_seconds(server)
        time.sleep(lull)
        if cpu_seconds(server) - before < lull / 10 and not server.proc(f"task/{server.process.pid}/children"):
            return


def catch_up(primary: Server, replica: Server) -> None:
    while (behind := replica.info())["master_link_status"] != "up" or any(
        behind[field] != primary.info()[field] for field in ("master_replid", "master_repl_offset")
    ):
        time.sleep(0.01)


def timed(server: Server, operations: int, work: Callable[[], Result]) -> Result:
    before = cpu_seconds(server)
    result = work()
    settle(server)
    return result._replace(cpu=(cpu_seconds(server) - before) / operations * 1e6)


def fill(server: Server, keys: int) -> None:
    pair = b"$16\r\nkey:%%012d\r\n$%d\r\n%s\r\n" % (len(VALUE), VALUE.encode())
    with contextlib.closing(Client(server.port)) as client:
        for base in range(0, keys, 1000):
            client.socket.sendall(b"*2001\r\n$4\r\nMSET\r\n" + b"".join([pair % n for n in range(base, base + 1000)]))
            assert client.read().text == b"OK"
    settle(server)


def fill_with(servers: list[Server], requests: Iterable[Sequence[str | int]]) -> None:
    encoded = [encode(words(*request)) for request in requests]
    for server in servers:
        with contextlib.closing(Client(server.port)) as client:
            for first in range(0, len(encoded), 100):
                batch = encoded[first : first + 100]
                client.socket.sendall(b"".join(batch))
                assert all(client.read().kind != "-" for _ in batch)
        settle(server)


def longest_waits(server: Server, request: bytes, reply_size: int) -> list[float]:
    """The milliseconds that a reader and a writer wait at most while another client has `request` answered."""
    is_over = threading.Event()

    def probe(*command: str) -> float:
        longest = 0.0
        with contextlib.closing(Client(server.port)) as client:
            while not is_over.wait(0.002):
                began = time.monotonic()
                client.call(*command)
                longest = max(longest, time.monotonic() - began)
        return longest * 1000

    with concurrent.futures.ThreadPoolExecutor() as pool, contextlib.closing(Client(server.port)) as client:
        probes = [pool.submit(probe, "GET", "absent"), pool.submit(probe, "SET", "short", "1")]
        try:
            client.socket.sendall(request)
            scratch = bytearray(1 << 20)
            while reply_size > 0:
                received = client.socket.recv_into(scratch)
                assert received, "the server has closed the connection"
                reply_size -= received
            settle(server)
        finally:
            is_over.set()
        return [probe.result() for probe in probes]


def rates_while(server: Server, work: Callable[[], Result]) -> tuple[list[float], Result]:
    """The commands of each whole second of `work`, as the server counts them."""
    with concurrent.futures.ThreadPoolExecutor() as pool, contextlib.closing(Client(server.port)) as client:
        job, marks = pool.submit(work), []
        while not concurrent.futures.wait([job], timeout=1).done:
            marks.append((int(client.info("total_commands_processed")), time.monotonic()))
    # The last that has commands may have seen the load end.
    busy = [mark for mark in marks if mark[0] < marks[-1][0] - 1000]
    return [(b[0] - a[0]) / (b[1] - a[1]) for a, b in zip(busy, busy[1:], strict=False)], job.result()


def chart(ratios: dict[str, list[float]], peers: list[str]) -> str:
    left, top, bar, width = 230, 44 + 18 * len(peers), 9, 720
    row = bar * len(peers) + 6
    colours = ["#2a6f97", "#b5651d", "#5b8c5a"] * len(peers)
    unit, bottom = (width - left - 50) / max(*map(max, ratios.values()), 1), top + row * len(ratios)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + 28}" font-family="sans-serif"'
        ' font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{left}" y="24" font-weight="bold">Operations a second, as a multiple of</text>',
    ]
    for place, peer in enumerate(peers):
        parts.append(f'<text x="{left}" y="{42 + 18 * place}" fill="{colours[place]}">■ {html.escape(peer)}</text>')
    for line, (title, values) in enumerate(sorted(ratios.items(), key=lambda item: -item[1][0])):
        parts.append(f'<text x="{left - 8}" y="{top + row * line + row / 2:.0f}" text-anchor="end">{title}</text>')
        for place, ratio in enumerate(values):
            y, end = top + row * line + bar * place, left + ratio * unit
            parts += [
                f'<rect x="{left}" y="{y}" width="{end - left:.0f}" height="{bar}" fill="{colours[place]}"/>',
                f'<text x="{max(end, left + unit) + 6:.0f}" y="{y + 8}" font-size="9">{ratio:.2f}</text>',
            ]
    parts += [
        f'<path d="M{left + unit:.0f} {top - 6}V{bottom + 2}" stroke="black" stroke-dasharray="4 3"/>',
        f'<text x="{left + unit:.0f}" y="{bottom + 18}" text-anchor="middle">equal</text>',
    ]
    return "\n".join([*parts, "</svg>\n"])
