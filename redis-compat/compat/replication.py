"""Sends a primary random commands of every type, and compares it with its replica.

Redis leads varvekv, varvekv leads Redis, and varvekv leads itself. On the way the link is cut at random bytes, and each
server is killed. The data is compared before anything that could start a full sync, since that would hide a difference.
"""

import argparse
import contextlib
import signal
import sys
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product

from .checks import eventually
from .generate import Generator, load_templates
from .normalize import UNSTABLE_FIELDS, normalize, pairs, without_fields
from .relay import Relay
from .resp import Client, Reply, Request, words
from .servers import ROOT, Server

DATABASES = (0, 1, 2)
FLAGS = ("--repl-diskless-sync-delay", "0", "--repl-backlog-size", "64mb")
READERS = {
    b"string": ("GET",),
    b"hash": ("HGETALL",),
    b"list": ("LRANGE", "0", "-1"),
    b"set": ("SMEMBERS",),
    b"zset": ("ZRANGE", "0", "-1", "WITHSCORES"),
}
# Its writes depend on chance and on the clock, and it may fail after the first of them.
SCRIPT = """
redis.call('SET', 'stamp', redis.call('TIME')[2] .. redis.call('SPOP', KEYS[1], 1) [1])
redis.call('SELECT', 2)
return redis.call('LPUSH', 'drawn', tostring(redis.call('RANDOMKEY')))
"""
LIBRARY = "#!lua name=l{0}\nredis.register_function('f{0}', function() return redis.call('SETEX', 'f', 99999, {1}) end)"
# The longest of the short times to live, with some to spare.
SHORT_LIFE = 0.05


class Pair:
    def __init__(self, primary: Server, replica: Server, ours: str, generator: Generator) -> None:
        self.primary, self.replica, self.generator = primary, replica, generator
        self.is_primary_ours, self.is_replica_ours = primary.binary == ours, replica.binary == ours
        with contextlib.closing(Client(primary.port)) as one, contextlib.closing(Client(replica.port)) as other:
            self.is_old = one.is_old_redis() or other.is_old_redis()
        files = ("templates.txt", "unrepeatable.txt")
        self.families = [family for file in files for family in load_templates(self.is_old, file).values()]

    def plain_request(self) -> Request:
        choose = self.generator.random.choice
        request = self.generator.request(choose(choose(self.families)))
        # Redis's own replicas differ after these. It does not send a BITFIELD that fails and yet makes a string longer,
        # and 7.4.1 sends HINCRBYFLOAT as an HSET, which takes the field's deadline away.
        is_lossy = b"FAIL" in request or request[0] == b"HINCRBYFLOAT" and not self.is_old
        return self.plain_request() if is_lossy and not self.is_primary_ours else request

    def requests(self, client: Client) -> list[Request]:
        pick, fill = self.generator.random.randrange, self.generator.fill
        match pick(200):
            case n if n < 12:
                return [words("MULTI"), *(self.plain_request() for _ in range(pick(6))), words("EXEC")]
            case n if n < 18:
                return [words("EVAL", SCRIPT, 1, fill("set"))]
            case 18:
                return [words("FUNCTION", "LOAD", "REPLACE", LIBRARY.format(pick(3), pick(99)))]
            case 19:
                return [words("FCALL", f"f{pick(3)}", 0), words("FUNCTION", "DELETE", f"l{pick(9)}")]
            case 20 | 21:
                payload = client.call("DUMP", fill(self.generator.random.choice(["hash", "list", "set", "zset"])))
                return [words("RESTORE", "restored", [0, 5, 99_999_999][pick(3)], payload.text, "REPLACE")]
            case 22 if pick(8) == 0:
                return [words("FLUSHDB")]
            case 23 if self.is_primary_ours:
                search = "GEOSEARCHSTORE found {geo} FROMLONLAT {place} BYRADIUS 300 km COUNT 3 [ANY] [STOREDIST]"
                return [self.generator.request(search)]
        return [self.plain_request()]

    def write(self, count: int) -> None:
        with contextlib.closing(Client(self.primary.port)) as client:
            for _ in range(count // 20):
                client.pipeline([request for _ in range(20) for request in self.requests(client)])

    def read_stream(self, client: Client, key: bytes) -> Reply:
        ignored = UNSTABLE_FIELDS | {b"lag"}
        if self.is_old and not self.is_primary_ours:
            ignored |= {b"entries-read"}
        stream = without_fields(client.call("XINFO", "STREAM", key, "FULL", "COUNT", 0), ignored)
        return stream if self.is_primary_ours else without_deliveries(stream)

    def read(self, client: Client, key: bytes) -> Iterator[object]:
        kind = client.call("TYPE", key).text
        yield kind, client.call("PEXPIRETIME", key)
        if kind == b"stream":
            yield self.read_stream(client, key)
        elif key.startswith(b"hll") and kind == b"string":
            # The same registers may be written as different runs. With two keys, nothing is cached.
            yield client.call("PFCOUNT", key, key)
        elif kind != b"none":
            request = words(READERS[kind][0], key, *READERS[kind][1:])
            value = normalize(request, client.call(*request), self.is_old)
            yield value
            if kind == b"hash" and not self.is_old and value.items:
                yield client.call("HPEXPIRETIME", key, "FIELDS", len(value.items) // 2, *value.texts()[::2])

    def contents(self, server: Server) -> dict[object, object]:
        with contextlib.closing(Client(server.port)) as client:
            libraries = client.call("FUNCTION", "LIST", "WITHCODE").items
            found: dict[object, object] = {"libraries": sorted(library.items[-1] for library in libraries)}
            for db in DATABASES:
                client.call("SELECT", db)
                found |= {(db, key): list(self.read(client, key)) for key in client.call("KEYS", "*").texts()}
            return found

    def is_caught_up(self) -> bool:
        ahead, behind = self.primary.info(), self.replica.info()
        is_same = all(ahead[field] == behind[field] for field in ("master_replid", "master_repl_offset"))
        return is_same and behind["master_link_status"] == "up"

    def sizes(self, server: Server) -> list[str]:
        return [server.info().get(f"db{db}", "").partition(",avg_ttl")[0] for db in DATABASES]

    def compare(self) -> None:
        time.sleep(SHORT_LIFE)
        expected = self.contents(self.primary)
        eventually("the replica catches up", self.is_caught_up)
        found = self.contents(self.replica)
        for key in expected | found:
            assert expected.get(key) == found.get(key), f"{key}: {difference(expected.get(key), found.get(key))}"
        # A replica hides what has expired, and only the primary's word removes it.
        eventually("expired keys go", lambda: self.sizes(self.primary) == self.sizes(self.replica))
        assert len(expected) > 5 and self.replica.info()["unexpected_error_replies"] == "0"

    def full_syncs(self) -> str:
        return self.primary.info()["sync_full"]


def without_deliveries(reply: Reply) -> Reply:
    """Redis does not tell its replicas when an entry is delivered again, nor always of a consumer that has none."""
    if not reply.items or reply.items[0].text != b"name":
        return reply._replace(items=tuple(map(without_deliveries, reply.items)))
    fields = dict(pairs(reply))
    pending, consumers = Reply("$", b"pending"), Reply("$", b"consumers")
    fields[pending] = Reply("*", items=tuple(row.items[0] for row in fields[pending].items))
    if consumers in fields:
        busy = (without_deliveries(consumer) for consumer in fields[consumers].items if consumer.items[-1].items)
        fields[consumers] = Reply("*", items=tuple(busy))
    return reply._replace(items=tuple(item for field in fields.items() for item in field))


def difference(one: object, other: object) -> str:
    texts = str(one), str(other)
    at = next((at for at, (a, b) in enumerate(zip(*texts, strict=False)) if a != b), min(map(len, texts)))
    return "\n  primary: {}\n  replica: {}".format(*(text[max(0, at - 200) : at + 200] for text in texts))


def run(pair: Pair, relay: Relay, count: int) -> None:
    primary, replica, pick = pair.primary, pair.replica, pair.generator.random.randrange
    pair.write(count)
    # The first full sync breaks off, and the second runs beside writes.
    relay.cut_after(pick(200, 400))
    replica.flags += ("--replicaof", "127.0.0.1", str(relay.port))
    replica.call("REPLICAOF", "127.0.0.1", relay.port)
    while not pair.is_caught_up():
        pair.write(20)
        time.sleep(0.05)
        assert int(pair.full_syncs()) < 9
    full_syncs = pair.full_syncs()

    for _ in range(2):
        cuts = relay.cuts
        relay.cut_after(pick(1, 20 * count))
        while relay.cuts == cuts:
            pair.write(count)
        pair.write(count)
        pair.compare()
    if pair.is_replica_ours:
        for how in signal.SIGKILL, signal.SIGTERM:
            with ThreadPoolExecutor() as writer:
                writing = writer.submit(pair.write, count)
                time.sleep(0.02)
                replica.stop(how)
                replica.start()
                writing.result()
            pair.compare()
    assert pair.full_syncs() == full_syncs, "a partial sync should have been enough"

    if not pair.is_replica_ours:
        replica.stop()
        pair.write(count)
        replica.start()
        pair.write(count)
        pair.compare()

    # Redis comes back with what it has saved, which is less than its replica has.
    primary.call("SAVE")
    pair.write(count)
    primary.stop()
    primary.start()
    pair.write(count)
    pair.compare()


def check(binaries: tuple[str, str], size: int, args: argparse.Namespace) -> bool:
    names = ["varvekv" if binary == args.server else "Redis" for binary in binaries]
    # Large values go as a file of known size, and small ones as they are read.
    flags = (*FLAGS, "--repl-diskless-sync", "no" if size > 100 else "yes")
    with Server(binaries[0], *flags) as primary, Server(binaries[1], *flags) as replica, Relay(primary.port) as relay:
        try:
            run(Pair(primary, replica, args.server, Generator(f"{args.seed} {names}", size)), relay, args.requests)
            assert "panicked" not in primary.log() + replica.log()
        except Exception:
            logs = f"{primary.log()[-2000:]}\n{replica.log()[-2000:]}"
            print(f"FAILED {' to '.join(names)}, size {size}, seed {args.seed}\n{traceback.format_exc()}\n{logs}")
            return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--peer", default="redis-server", help="with Redis 7.4, fields expire too")
    parser.add_argument("--seed", default="1")
    parser.add_argument("--requests", type=int, default=600, help="between one mishap and the next")
    args = parser.parse_args()
    pairings = [(args.peer, args.server), (args.server, args.peer), (args.server, args.server)]
    # Most of the time goes into waiting for links to come up again.
    with ThreadPoolExecutor(3) as pool:
        passed = list(pool.map(lambda case: check(case[0], case[1], args), product(pairings, (12, 700))))
    print(f"{sum(passed)} passed, {len(passed) - sum(passed)} failed")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
