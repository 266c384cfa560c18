"""Sends the same requests to varvekv and to Redis, and compares the replies, the keyspace events and the data.

The scripted requests are in `cases/`. The random ones run in RESP2 and RESP3, with collections that stay packed and
with ones that grow large, and varvekv is stopped, killed and made to rebuild its index on the way.
"""

import argparse
import re
import shlex
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from itertools import product, zip_longest

from .generate import Generator, load_templates
from .normalize import normalize, pairs
from .resp import Client, Reply, Request, words
from .servers import ROOT, Server

EVENTS = ("--notify-keyspace-events", "EA")
READERS = {
    b"string": ["GET {}"],
    b"hash": ["HGETALL {}"],
    b"list": ["LRANGE {} 0 -1"],
    b"set": ["SMEMBERS {}"],
    b"zset": ["ZRANGE {} 0 -1 WITHSCORES"],
    b"stream": ["XRANGE {} - +", "XINFO GROUPS {}"],
}
SCANS = {b"hash": ("HSCAN", "HKEYS {}"), b"set": ("SSCAN", "SMEMBERS {}"), b"zset": ("ZSCAN", "ZRANGE {} 0 -1")}
# A spoiled request of these may block, depend on the clock, or make a result whose order is not promised.
NEVER_SPOILED = {b"SPOP", b"XCLAIM", b"XAUTOCLAIM", b"SORT", b"SORT_RO", b"GEOSEARCH", b"GEORADIUS", b"GEORADIUS_RO"}


class Mismatch(Exception):
    pass


class Pair:
    """A client and an event listener on each server."""

    def __init__(self, ours: Server, peer: Server, protocol: int) -> None:
        self.servers, self.protocol = (ours, peer), protocol
        self.connect()
        self.is_peer_old = self.clients[1].is_old_redis()

    def connect(self) -> None:
        self.clients = [Client(server.port, self.protocol) for server in self.servers]
        self.listeners = [Client(server.port) for server in self.servers]
        for listener in self.listeners:
            listener.call("PSUBSCRIBE", "__keyevent*")

    def close(self) -> None:
        for client in self.clients + self.listeners:
            client.close()

    def restart(self, how: signal.Signals, without_index: bool) -> None:
        self.close()
        self.servers[0].stop(how)
        if without_index:
            shutil.rmtree(self.servers[0].dir / "index")
        self.servers[0].start()
        self.connect()

    def compare(self, requests: Sequence[Request]) -> list[Reply]:
        ours, theirs = (client.pipeline(requests) for client in self.clients)
        for request, a, b in zip(requests, ours, theirs, strict=True):
            if normalize(request, a, self.is_peer_old) != normalize(request, b, self.is_peer_old):
                shown = b" ".join(arg[:40] for arg in request)[:400]
                raise Mismatch(f"{shown!r}\n  varvekv: {str(a)[:600]}\n  Redis:   {str(b)[:600]}")
        return theirs

    def pop_alike(self, request: Request) -> None:
        """Has Redis remove the members that varvekv has picked."""
        picked = self.clients[0].call(*request)
        members = picked.texts() if picked.items else [picked.text] * (picked.kind == "$")
        expected = self.clients[1].call("SRANDMEMBER", *request[1:])
        removed = self.clients[1].call("SREM", request[1], *members).text if members else b"0"
        if (
            (picked.kind == "-") != (expected.kind == "-")
            or len(picked.items) != len(expected.items)
            or int(removed) != len(members)
        ):
            raise Mismatch(f"{request!r}\n  varvekv: {picked}\n  Redis:   {expected}, of which it held {removed!r}")

    def compare_events(self) -> None:
        def drain(listener: Client) -> Iterator[tuple[bytes, ...]]:
            listener.send([words("PING")])
            while (message := listener.read().texts())[0] != b"pong":
                yield message[2].replace(b":spop", b":srem"), message[3]

        ours, theirs = (list(drain(listener)) for listener in self.listeners)
        for at, (a, b) in enumerate(zip_longest(ours, theirs)):
            if a != b:
                raise Mismatch(f"the event after {theirs[max(0, at - 3) : at]}\n  varvekv: {a}\n  Redis:   {b}")

    def compare_scan(self, command: list[bytes], whole: Request) -> None:
        found: set[bytes] = set()
        cursor = b""
        while cursor != b"0":
            reply = self.clients[0].call(*command, cursor or b"0", "COUNT", 37)
            cursor, page = reply.items[0].text, reply.items[1]
            found.update([name.text for name, _ in pairs(page)] if command[0] in (b"HSCAN", b"ZSCAN") else page.texts())
        if found != set(self.clients[1].call(*whole).texts()):
            raise Mismatch(f"{command} does not find what {whole} does")

    def compare_data(self) -> None:
        for db in (1, 0):
            self.compare([words("SELECT", db), words("DBSIZE")])
            self.compare_scan(words("SCAN"), words("KEYS", "*"))
            for key in self.compare([words("KEYS", "*")])[0].texts():
                kind = self.compare([words("TYPE", key), words("PEXPIRETIME", key)])[0].text
                # The same registers may be written as different runs.
                readers = ["PFCOUNT {}"] if key.startswith(b"hll") else READERS[kind]
                self.compare([about(reader, key) for reader in readers])
                if kind in SCANS:
                    self.compare_scan(words(SCANS[kind][0], key), about(SCANS[kind][1], key))
        self.compare_events()


def about(template: str, key: bytes) -> list[bytes]:
    return [key if word == "{}" else word.encode() for word in template.split()]


def run_script(pair: Pair, lines: list[str]) -> None:
    for line in lines:
        if line and not line.startswith("#") and not (pair.is_peer_old and line.startswith("7.4 ")):
            pair.compare([words(*shlex.split(line.removeprefix("7.4 ")))])
    pair.compare_data()


def run_random(pair: Pair, family: str, generator: Generator, count: int) -> None:
    templates = load_templates(pair.is_peer_old)
    choose, chance = generator.random.choice, generator.random.random
    for stage, (how, without_index) in enumerate(
        [(signal.SIGKILL, False), (signal.SIGTERM, False), (signal.SIGKILL, True)]
    ):
        batch: list[Request] = []
        for _ in range(count // 3):
            chosen = choose(list(templates)) if family == "all" else "generic" if chance() < 0.05 else family
            request = generator.request(choose(templates[chosen]))
            # Redis 7.0 checks some arguments in another order.
            if not pair.is_peer_old and chance() < 0.05 and request[0] not in NEVER_SPOILED and stage == 2:
                request = generator.spoil(request)
            # Redis 7.0 creates a consumer only once it is given an entry.
            if pair.is_peer_old and request[0] == b"XREADGROUP":
                batch.append(words("XGROUP", "CREATECONSUMER", request[-2], *request[2:4]))
            elif pair.is_peer_old and request[0] in (b"XCLAIM", b"XAUTOCLAIM"):
                batch.append(words("XGROUP", "CREATECONSUMER", *request[1:4]))
            if request[0] == b"SPOP" or len(batch) >= 50:
                pair.compare(batch)
                pair.compare_events()
                batch = []
            if request[0] == b"SPOP":
                pair.pop_alike(request)
            else:
                batch.append(request)
        pair.compare(batch)
        pair.compare_events()
        pair.restart(how, without_index)
        pair.compare_data()


def check_reference(pair: Pair) -> None:
    """Every command of the peer is built with its arity and keys, or is listed as missing."""
    missing = (ROOT / "docs/commands.md").read_text().split("## Missing commands")[1].split("\n## ")[0]
    listed = {name.lower().replace(" ", "|").encode() for name in re.findall(r"`([^`]+)`", missing)}
    wrong = []
    for name in set(pair.clients[1].call("COMMAND", "LIST").texts()):
        ours, theirs = (client.call("COMMAND", "INFO", name).items[0].items for client in pair.clients)
        if not ours:
            wrong += [] if {name, name.split(b"|")[0]} & listed else [f"{name!r} is neither built nor listed"]
        elif not pair.is_peer_old and ours[1] != theirs[1]:
            wrong.append(f"{name!r} has the arity {ours[1]}, not {theirs[1]}")
        elif ours[3:6] != theirs[3:6] and b"pubsub" not in theirs[2].texts():
            wrong.append(f"{name!r} has the keys {ours[3:6]}, not {theirs[3:6]}")
    if wrong:
        raise Mismatch("\n  ".join(sorted(wrong)))


def main() -> int:
    families = [*load_templates(False), "all"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=families, help=" ".join(families))
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--peer", default="redis-server", help="with Redis 7.4, more commands and errors are compared")
    parser.add_argument("--seed", default="1")
    parser.add_argument("--requests", type=int, default=1500, help="for each family, protocol and size")
    args = parser.parse_args()
    scripts = sorted((ROOT / "redis-compat/cases").glob("*.txt"))
    runs = [("reference", 2, 0), *((script.name, protocol, 0) for script, protocol in product(scripts, (2, 3)))]
    runs += product(args.families, (2, 3), (12, 700))
    failed = 0
    with Server(args.server, "--segment-size", "1mb", *EVENTS) as ours, Server(args.peer, *EVENTS) as peer:
        for name, protocol, size in runs:
            pair = Pair(ours, peer, protocol)
            try:
                pair.compare([words("FLUSHALL")])
                if size:
                    run_random(pair, name, Generator(f"{args.seed} {name} {protocol}", size), args.requests)
                elif name == "reference":
                    check_reference(pair)
                else:
                    run_script(pair, (ROOT / "redis-compat/cases" / name).read_text().splitlines())
            except Mismatch as mismatch:
                failed += 1
                print(f"FAILED {name}, RESP{protocol}, size {size}, seed {args.seed}: {mismatch}", flush=True)
            pair.close()
        if "panicked" in ours.log():
            failed += 1
            print(ours.log())
    print(f"{len(runs) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
