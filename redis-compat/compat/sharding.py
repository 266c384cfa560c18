"""Shards three servers behind twemproxy (nutcracker), and compares the whole with one Redis behind another."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence

from .checks import eventually, running
from .generate import Generator, load_templates
from .normalize import normalize
from .resp import Client, Reply, Request, words
from .servers import ROOT, Server, free_port

POOL = """pool:
  listen: 127.0.0.1:{port}
  redis: true
  hash: fnv1a_64
  hash_tag: "{{}}"
  distribution: ketama
  auto_eject_hosts: false
  servers:
"""
# The proxy splits these by key. With several keys, any other goes whole to its first key's shard.
SPLIT = {b"MGET", b"MSET", b"DEL", b"UNLINK"}
# It closes the connection of a client that sends one of these.
BARRED = ["MULTI", "SUBSCRIBE news", "BLPOP jobs 1", "SCAN 0", "XLEN stream", "SEGTREE VALUES 1", "HELLO 3", "WAIT 0 0"]


@contextlib.contextmanager
def proxy(binary: str, shards: Sequence[Server]) -> Iterator[int]:
    port, path = free_port(), shards[0].home / "proxy.yml"
    lines = [f"   - 127.0.0.1:{shard.port}:1 shard{number}\n" for number, shard in enumerate(shards)]
    path.write_text(POOL.format(port=port) + "".join(lines))
    with running([binary, "-c", str(path), "-o", "/dev/stderr", "-a", "127.0.0.1", "-s", str(free_port())]):
        eventually("the proxy starts", lambda: ask(port, words("PING")))
        yield port


def ask(port: int, request: Request) -> Reply | None:
    """`None` if the proxy does not pass the request on."""
    with contextlib.suppress(OSError), contextlib.closing(Client(port)) as client:
        return client.call(*request)
    return None


def compare_random(ours: int, theirs: int, redis: Server, count: int) -> int:
    """Returns how many different commands have passed."""
    generator, passed = Generator("sharding", 30), set()
    templates = [template for family in load_templates(is_peer_old=True).values() for template in family]
    for _ in range(count):
        request = generator.request(generator.random.choice(templates))
        has_one_key = len(redis.call("COMMAND", "GETKEYS", *request).items) == 1
        if request[0] in (b"SPOP", b"SORT", b"MOVE") or not (has_one_key or request[0] in SPLIT):
            continue
        replies = [reply and normalize(request, reply, True) for reply in (ask(ours, request), ask(theirs, request))]
        assert replies[0] == replies[1], (request[:6], replies)
        passed |= {request[0]} if replies[0] else set()
    return len(passed)


def check_spread(port: int, shards: Sequence[Server]) -> None:
    keys = [f"spread:{number}" for number in range(300)]
    assert ask(port, words("MSET", *(word for key in keys for word in (key, key)))) == Reply("+", b"OK")
    counts = [len(shard.call("KEYS", "spread:*").items) for shard in shards]
    assert sum(counts) == len(keys) and min(counts) > 0, counts
    assert (found := ask(port, words("MGET", *keys))) and found.texts() == words(*keys)
    script = words("EVAL", "return redis.call('INCR', KEYS[1]) + redis.call('INCR', KEYS[2])", 2, "{a}1", "{a}2")
    assert ask(port, script) == Reply(":", b"2")
    assert not [line for line in BARRED if ask(port, words(*line.split()))]

    # A caching client polls the shards themselves, and a write through the proxy shows in one of them.
    before = [shard.call("SEGTREE", "VALUES", 1) for shard in shards]
    ask(port, words("SET", keys[0], "new"))
    changed = [shard for shard, old in zip(shards, before, strict=True) if shard.call("SEGTREE", "VALUES", 1) != old]
    assert [shard.call("GET", keys[0]).text for shard in changed] == [b"new"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--peer", default="redis-server")
    parser.add_argument("--proxy", default="nutcracker")
    parser.add_argument("--requests", type=int, default=1500)
    args = parser.parse_args()
    with contextlib.ExitStack() as stack:
        shards = [stack.enter_context(Server(args.server)) for _ in range(3)]
        redis = stack.enter_context(Server(args.peer))
        ours, theirs = (stack.enter_context(proxy(args.proxy, servers)) for servers in (shards, [redis]))
        commands = compare_random(ours, theirs, redis, args.requests)
        assert commands > 50
        check_spread(ours, shards)
    print(f"{commands} commands give Redis's replies through the proxy")
    return 0


if __name__ == "__main__":
    sys.exit(main())
