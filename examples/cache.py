#!/usr/bin/env python3
"""A read-through cache on redis-py that polls the segment tree. It is for one thread.

python3 examples/cache.py redis://127.0.0.1:6379
"""

import math
import sys
import time
from typing import Any

import redis

ROOT, LEAVES = 1, 1 << 31


def path(key: bytes) -> list[int]:
    """The key's 8 segments, level 1 first."""
    x = 0x811C9DC5
    for byte in key:
        x = (x ^ byte) * 0x01000193 & 0xFFFFFFFF
    x |= LEAVES
    return [x >> (31 - 4 * level) for level in range(1, 8)] + [x]


class Cache:
    def __init__(self, server: redis.Redis) -> None:
        self.server: Any = server
        self.entries: dict[bytes, tuple[bytes | None, float]] = {}
        self.values: dict[int, int | None] = {}  # None: not to be trusted
        self.below: dict[int, set[int]] = {ROOT: set()}
        self.keys_at: dict[int, set[bytes]] = {}

    def get(self, key: bytes) -> bytes | None:
        now = time.monotonic()
        if key not in self.entries or self.entries[key][1] <= now:
            [[value, pttl, values]] = self.server.execute_command("SEGTREE", "GET", key)
            self.entries[key] = value, now + pttl / 1000 if pttl >= 0 else math.inf
            parent = ROOT
            for segment, seen in zip(path(key), values, strict=True):
                if self.values.setdefault(segment, seen) != seen:
                    self.values[segment] = None
                self.below.setdefault(parent, set()).add(segment)
                parent = segment
            self.keys_at.setdefault(parent, set()).add(key)
        return self.entries[key][0]

    def refresh(self) -> None:
        level, changed = list(self.below[ROOT]), {}
        while level:
            seen = zip(level, self.server.execute_command("SEGTREE", "VALUES", *level), strict=True)
            differing = {segment: value for segment, value in seen if self.values[segment] != value}
            changed.update(differing)
            level = [child for segment in differing for child in self.below.get(segment, ())]
        # New values are kept only now: had a request failed, the next refresh would descend here again.
        for segment in changed:
            for key in self.keys_at.pop(segment, ()):
                del self.entries[key]
        self.values.update(changed)


def main() -> None:
    server = redis.Redis.from_url(sys.argv[1] if len(sys.argv) > 1 else "redis://127.0.0.1:6379")
    cache = Cache(server)
    server.mset({"example:tea": "3.50", "example:cake": "4.00"})
    assert (cache.get(b"example:tea"), cache.get(b"example:cake")) == (b"3.50", b"4.00")
    server.set("example:tea", "3.75")
    assert cache.get(b"example:tea") == b"3.50"
    cache.refresh()
    assert list(cache.entries) == [b"example:cake"]
    print("the new price is", cache.get(b"example:tea"))


if __name__ == "__main__":
    main()
