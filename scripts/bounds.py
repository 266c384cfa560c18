#!/usr/bin/env python3
"""Checks a server that lives at `maxdisk`.

`soak` runs mixed types under each policy, side by side. No deletion may be refused, under an eviction policy no write
either, no request may be stuck, and the directory must stay within the bound. `zipf` compares a cache's hits with
those of a perfect LRU of as many keys.
"""

import argparse
import collections
import itertools
import multiprocessing
import os
import random
import sys
import time
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server

POLICIES = [
    "noeviction",
    *(f"{keys}-{order}" for keys in ("allkeys", "volatile") for order in ("lru", "lfu", "random")),
    "volatile-ttl",
]
BOUND = 16 << 20
STUCK_SECONDS = 20
REMOVALS = (b"DEL", b"LTRIM", b"ZREMRANGEBYRANK", b"XTRIM", b"SPOP", b"HDEL", b"FLUSHALL")
PUSHES = "for i = 1, ARGV[1] do redis.call('RPUSH', KEYS[1], ARGV[2]) end return redis.call('EXPIRE', KEYS[1], 9000)"


def directory_size(server: Server) -> int:
    """A file that is renamed or deleted meanwhile is left out."""
    total = 0
    for path in list(server.dir.glob("*/*")):
        try:
            total += path.stat().st_size
        except FileNotFoundError:
            continue
    return total


def addition(chance: random.Random) -> list[list[bytes]]:
    """Commands that add to one key, which gets a deadline with them, so that every policy may evict it."""
    kind = chance.choices(range(9), [300, 300, 60, 60, 60, 60, 30, 1, 1])[0]
    key = b"%d:%d" % (kind, chance.randrange(10**9 if kind < 2 else 10 ** chance.randint(1, 3)))
    members = [chance.randbytes(chance.choice([8, 8, 100])) for _ in range(chance.choice([1, 10, 200]))]
    pairs = [word for member in members for word in (b"%d" % chance.randrange(10**6), member)]
    seconds = chance.choice([1, 30, 9000, 9000])
    if kind < 2:
        return [words("SET", key, chance.randbytes(1000 if kind else 16), "EX", seconds)]
    if kind == 8:
        return [words("EVAL", PUSHES, 1, key, chance.randint(1, 30), chance.randbytes(50_000))]
    command = [
        words("HSET", key, *pairs),
        words("ZADD", key, *pairs),
        words("SADD", key, *members),
        words("RPUSH", key, *members),
        words("XADD", key, "*", *pairs),
        words("SET", key, chance.randbytes(chance.randrange(2 << 20) if kind == 7 else 0)),
    ][kind - 2]
    return [words("MULTI"), command, words("EXPIRE", key, seconds), words("EXEC")]


def removal(chance: random.Random) -> list[bytes]:
    number = chance.randrange(10 ** chance.randint(1, 3))
    if chance.randrange(50_000) == 0:
        return words("FLUSHALL")
    return chance.choice(
        [
            words("DEL", f"{chance.randint(2, 8)}:{number}"),
            words("HDEL", f"2:{number}", chance.randrange(10**6)),
            words("ZREMRANGEBYRANK", f"3:{number}", 0, -50),
            words("SPOP", f"4:{number}", 20),
            words("LTRIM", f"5:{number}", 0, 50),
            words("XTRIM", f"6:{number}", "MAXLEN", 5),
        ]
    )


def soak_one(binary: str, policy: str, seconds: float) -> str:
    chance = random.Random(policy)
    with Server(binary, "--maxdisk", str(BOUND), "--maxmemory", "16mb", "--maxmemory-policy", policy) as server:
        client = Client(server.port)
        end = time.monotonic() + seconds
        commands = refused = largest = 0
        longest = 0.0
        while time.monotonic() < end:
            requests = [request for _ in range(20) for request in addition(chance)] + [removal(chance)]
            began = time.monotonic()
            replies = client.pipeline(requests)
            longest = max(longest, time.monotonic() - began)
            for request, reply in zip(requests, replies, strict=True):
                assert all(item.kind != "-" for item in reply.items), f"{policy}: half done: {reply}"
                if reply.kind == "-":
                    may_refuse = policy == "noeviction" and request[0] not in REMOVALS
                    assert may_refuse and reply.text.startswith((b"OOM", b"EXECABORT")), f"{policy}: {reply}"
                    refused += 1
            commands += len(requests)
            if chance.randrange(20) == 0:
                largest = max(largest, directory_size(server))
            assert longest < STUCK_SECONDS, f"{policy}: stuck for {longest:.0f} s"
            assert largest <= BOUND, f"{policy}: the directory has taken {largest} bytes"
        evicted = int(client.info("evicted_keys"))
        assert evicted + refused > 0, f"{policy}: the bound was never reached"
        assert [reply.text for reply in client.pipeline([words("FLUSHALL"), words("SET", 1, 1)])] == [b"OK"] * 2
    return (
        f"{policy:16} {commands:>9} commands, {evicted:>8} evicted, {refused:>7} refused, "
        f"directory up to {largest / BOUND:.0%} of the bound, longest wait {longest:.2f} s"
    )


def soak(binary: str, minutes: float) -> None:
    with multiprocessing.Pool(len(POLICIES)) as pool:
        print(*pool.starmap(soak_one, [(binary, policy, 60 * minutes) for policy in POLICIES]), sep="\n")


def zipf_keys(count: int, universe: int) -> Iterator[bytes]:
    weights = list(itertools.accumulate(1 / rank**0.99 for rank in range(1, universe + 1)))
    for rank in random.Random(1).choices(range(universe), cum_weights=weights, k=count):
        yield b"key:%012d" % (rank * 0x9E3779B1 % 2**32)


def perfect_hits(trace: list[bytes], capacity: int) -> list[bool]:
    cache: collections.OrderedDict[bytes, None] = collections.OrderedDict()
    hits = []
    for key in trace:
        hits.append(key in cache)
        cache[key] = None
        cache.move_to_end(key)
        if len(cache) > capacity:
            cache.popitem(last=False)
    return hits


def zipf(binary: str, policy: str, reads: int) -> None:
    trace = list(zipf_keys(reads, 1_000_000))
    value = os.urandom(1000)
    hits: list[bool] = []
    sizes = []
    with Server(binary, "--maxdisk", "128mb", "--maxmemory-policy", policy) as server:
        client = Client(server.port)
        for start in range(0, reads, 100):
            keys = trace[start : start + 100]
            found = [reply.text != b"0" for reply in client.pipeline([words("STRLEN", key) for key in keys])]
            misses = [words("SET", key, value) for key, is_hit in zip(keys, found, strict=True) if not is_hit]
            sizes.append(int(client.pipeline([*misses, words("DBSIZE")])[-1].text))
            hits += found
        amplification = client.info("write_amplification")
    # The first half fills the cache.
    sizes = sizes[len(sizes) // 2 :]
    mean = sum(sizes) // len(sizes)
    ours, perfect = (sum(all_hits[reads // 2 :]) / (reads / 2) for all_hits in (hits, perfect_hits(trace, mean)))
    print(f"{policy}: {mean} keys on average, {min(sizes)} at least; {amplification} bytes written for each stored")
    print(f"hits: {ours:.2%}; a perfect LRU of as many keys: {perfect:.2%}")
    assert min(sizes) >= 85_000 and ours >= perfect - 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["soak", "zipf"])
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--policy", default="allkeys-lru", help="for zipf")
    parser.add_argument("--reads", type=int, default=3_000_000, help="for zipf")
    args = parser.parse_args()
    if args.check == "soak":
        soak(args.server, args.minutes)
    else:
        zipf(args.server, args.policy, args.reads)


if __name__ == "__main__":
    main()
