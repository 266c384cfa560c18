"""Moves every type between Redis and varvekv in both directions: by RDB file, append-only file, DUMP and MIGRATE."""

import argparse
import random
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from .resp import Client, Reply, words
from .servers import ROOT, Server

FAR = 9_999_999_999_999
DATABASES = (0, 3)
LIBRARY = "#!lua name=library\nredis.register_function('answer', function() return 42 end)"
NUMBERS = [0, 12, 13, 127, 128, -1, -129, 4095, -4096, 32767, 32768, 2**23, -(2**23), 2**31, 2**63 - 1, -(2**63)]
# Each makes Redis choose other encodings for the same data.
LAYOUTS = {
    "default": {},
    "plain": {
        "rdbcompression": "no",
        "hash-max-listpack-entries": "0",
        "zset-max-listpack-entries": "0",
        "set-max-intset-entries": "0",
        "list-max-listpack-size": "1",
        "stream-node-max-entries": "2",
        "maxmemory-policy": "allkeys-lru",
    },
    "packed": {
        "hash-max-listpack-entries": "100000",
        "hash-max-listpack-value": "100000",
        "zset-max-listpack-entries": "100000",
        "zset-max-listpack-value": "100000",
        "set-max-intset-entries": "100000",
        "list-compress-depth": "1",
        "maxmemory-policy": "allkeys-lfu",
    },
}

Line = tuple[bytes | str | int, ...]
Contents = dict[tuple[int, bytes], object]


def data(has_field_deadlines: bool) -> Iterator[Line]:
    noise = random.Random(1).randbytes
    # These lengths lie on each side of the boundaries in a listpack.
    texts = [b"", b"007", b"\0\r\n\xff", b"ab" * 5000, *(noise(n) for n in (63, 64, 125, 126, 4096, 16377, 16378))]
    odd = [*words(*NUMBERS), *texts]
    yield from (("SET", f"string:{n}", text) for n, text in enumerate([*odd, noise(1_500_000), b"ab" * 1_500_000]))
    yield from [("SET", b"", "no name"), ("SET", 17, "x", "PXAT", FAR), ("SETBIT", "bits", 9_000_000, 1)]
    yield from [("PFADD", "sketch", *range(50)), ("GEOADD", "places", "13.36", "38.11", "Palermo")]
    for size, items in (
        ("small", words("a", 1, "c", "d")),
        ("odd", odd),
        ("large", words(*(f"e{n}" for n in range(900)))),
    ):
        yield "RPUSH", f"list:{size}", *items
        yield "SADD", f"set:{size}", *items
        yield "HSET", f"hash:{size}", *(word for pair in zip(items, items[::-1], strict=True) for word in pair)
        scores = ["inf", "-inf", "0.1", "3", "-1e300", "5e-324", "9007199254740993"]
        yield "ZADD", f"zset:{size}", *(word for n, item in enumerate(items) for word in (scores[n % 7], item))
        stream = f"stream:{size}"
        yield from (("XADD", stream, f"{n**6 + 1}-{n % 3}", f"f{n % 5 // 4}", item) for n, item in enumerate(items))
        yield from (("XGROUP", "CREATE", stream, group, start) for group, start in (("g", "0"), ("idle", "$")))
        yield from (("XREADGROUP", "GROUP", "g", who, "COUNT", len(items) // 2, "STREAMS", stream, ">") for who in "ab")
        yield from [("XGROUP", "CREATECONSUMER", stream, "g", "new"), ("XDEL", stream, "2-1")]
        yield from (("PEXPIREAT", f"{kind}:{size}", FAR) for kind in ("list", "set", "hash", "zset", "stream"))
        if has_field_deadlines:
            yield from (("HPEXPIREAT", f"hash:{size}", FAR + n, "FIELDS", 1, items[n]) for n in (0, 2))
    yield from (("SADD", f"ints:{bits}", 1, -(2**bits)) for bits in (15, 31, 63))
    yield from [("XGROUP", "CREATE", "stream:empty", "g", "$", "MKSTREAM"), ("SELECT", 3), ("SET", "other", 1)]
    yield from [("XADD", "last", "1-1", "a", 1), ("XADD", "last", f"{2**64 - 1}-{2**64 - 1}", "a", 1, "b", 2)]
    yield from [("SELECT", 0), ("FUNCTION", "LOAD", LIBRARY)]


def must(client: Client, *args: bytes | str | int) -> Reply:
    reply = client.call(*args)
    assert reply.kind != "-", (args[:2], reply)
    return reply


def without(reply: Reply, names: set[bytes]) -> object:
    """Leaves out the named fields, at any depth."""
    before = [Reply(""), *reply.items]
    kept = [item for n, item in enumerate(reply.items) if item.text not in names and before[n].text not in names]
    return [without(item, names) for item in kept] if reply.items else reply.text


class Check:
    def __init__(self, varvekv: str, redis: str) -> None:
        self.varvekv, self.redis = varvekv, redis
        with Server(redis) as server:
            self.has_field_deadlines = Client(server.port).call("HTTL", "k", "FIELDS", 1, "f").kind != "-"

    def fill(self, server: Server) -> Client:
        client = Client(server.port)
        for line in data(self.has_field_deadlines):
            must(client, *line)
        return client

    def value(self, client: Client, key: bytes, ignored: set[bytes]) -> object:
        match must(client, "TYPE", key).text:
            case b"string":
                return must(client, "GET", key).text
            case b"list":
                return must(client, "LRANGE", key, 0, -1).texts()
            case b"set":
                return sorted(must(client, "SMEMBERS", key).texts())
            case b"zset":
                pairs = must(client, "ZRANGE", key, 0, -1, "WITHSCORES").texts()
                return pairs[::2], [float(score) for score in pairs[1::2]]
            case b"hash":
                fields = sorted(must(client, "HKEYS", key).texts())
                times = self.has_field_deadlines and must(client, "HPEXPIRETIME", key, "FIELDS", len(fields), *fields)
                return fields, must(client, "HMGET", key, *fields).texts(), times
        return without(must(client, "XINFO", "STREAM", key, "FULL", "COUNT", 0), ignored)

    def contents(self, server: Server, *ignored: bytes) -> Contents:
        client, found = Client(server.port), Contents()
        names = {b"radix-tree-keys", b"radix-tree-nodes", b"active-time", b"lag", *ignored}
        for db in DATABASES:
            must(client, "SELECT", db)
            for key in must(client, "KEYS", "*").texts():
                found[db, key] = self.value(client, key, names), must(client, "PEXPIRETIME", key).text
        return found

    def compare(self, what: str, source: Server, target: Server, *ignored: bytes) -> None:
        expected, found = self.contents(source, *ignored), self.contents(target, *ignored)
        wrong = [key for key in expected | found if expected.get(key) != found.get(key)]
        assert len(expected) > 50 and not wrong, f"{what}: {wrong} differ"
        print(f"{what}: {len(expected)} keys agree")

    def by_file(self, what: str, source: Server, path: Path, binary: str, *ignored: bytes) -> None:
        target = Server(binary)
        (shutil.copytree if path.is_dir() else shutil.copy)(path, target.dir / path.name)
        with target:
            self.compare(what, source, target, *ignored)
            assert must(Client(target.port), "FCALL", "answer", 0).text == b"42"

    def by_commands(self, what: str, source: Server, binary: str) -> None:
        with Server(binary) as dumped, Server(binary) as migrated:
            client, target = Client(source.port), Client(dumped.port)
            if binary == self.redis:
                must(target, "CONFIG", "SET", "sanitize-dump-payload", "yes")
            for db in DATABASES:
                must(client, "SELECT", db)
                must(target, "SELECT", db)
                keys = must(client, "KEYS", "*").texts()
                must(client, "MIGRATE", "127.0.0.1", migrated.port, "", db, 60_000, "COPY", "KEYS", *keys)
                fixer = Client(migrated.port)
                must(fixer, "SELECT", db)
                for key in keys:
                    deadline = max(int(must(client, "PEXPIRETIME", key).text), 0)
                    must(target, "RESTORE", key, deadline, must(client, "DUMP", key).text, "ABSTTL")
                    # MIGRATE sends the time that is left, so a deadline arrives a little later.
                    assert not deadline or must(fixer, "PEXPIREAT", key, deadline, "XX").text == b"1"
            self.compare(f"{what} by DUMP", source, dumped)
            self.compare(f"{what} by MIGRATE", source, migrated)

    def from_redis(self, name: str, settings: dict[str, str]) -> None:
        flags = [word for setting, value in settings.items() for word in (f"--{setting}", value)]
        with Server(self.redis, "--appendonly", "yes", *flags) as source:
            client, what = self.fill(source), f"from Redis ({name})"
            must(client, "SAVE")
            self.by_file(f"{what} by file", source, source.dir / "dump.rdb", self.varvekv)
            self.by_commands(what, source, self.varvekv)
            if name != "default":
                must(client, "CONFIG", "SET", "aof-use-rdb-preamble", "yes" if name == "packed" else "no")
                must(client, "BGREWRITEAOF")
                while client.info("aof_rewrite_in_progress") != "0":
                    time.sleep(0.01)
            must(client, "EVAL", "redis.call('SPOP', 'set:large', 7) redis.call('INCRBYFLOAT', 'float', 0.1)", 0)
            # The append-only file loses some of what groups know, so the measure is what Redis itself reads back.
            source.stop(signal.SIGTERM)
            source.start()
            logs = source.dir / "appendonlydir"
            self.by_file(f"{what} by append-only files", source, logs, self.varvekv, b"seen-time")

    def to_redis(self, compression: str) -> None:
        with Server(self.varvekv, "--rdbcompression", compression) as source:
            must(self.fill(source), "SAVE")
            what, dump = f"to Redis (rdbcompression {compression})", source.dir / "dump.rdb"
            # Redis's program is the checker when it is called by that name.
            subprocess.run(["redis-check-rdb", dump], executable=self.redis, check=True, capture_output=True)
            self.by_file(f"{what} by file", source, dump, self.redis)
            self.by_commands(what, source, self.redis)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--redis", default="redis-server", help="from 7.4 on, fields get deadlines too")
    args = parser.parse_args()
    check = Check(args.server, args.redis)
    for name, settings in LAYOUTS.items():
        check.from_redis(name, settings)
    for compression in ("yes", "no"):
        check.to_redis(compression)


if __name__ == "__main__":
    main()
