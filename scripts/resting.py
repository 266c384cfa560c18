"""A data set of every type that is several times larger than a small `maxmemory`, and transactions that change it.

A key's number fixes its type. A third of the keys are never changed, so they are only ever moved by merges. The rest
are overwritten, edited and deleted, each seldom enough to be demoted in between.
"""

import random
from collections.abc import Iterator

from compat.resp import Request, encode, words

KEYS = 12_000
CHANGING_KEYS = KEYS * 2 // 3
KINDS = ["string"] * 15 + ["hash", "set", "zset", "list", "stream"]
# Members are drawn from so few that edits often hit one that is there.
MEMBERS = 400
FAR_DEADLINE = 9_999_999_999_000


def key_of(number: int) -> bytes:
    return b"%08x" % (number * 2_654_435_761 % (1 << 32))


def value(chance: random.Random, largest_power: float) -> bytes:
    """Sizes are spread evenly over the powers of two. Half of the values compress well, and the rest not at all."""
    size = int(2 ** chance.uniform(1, largest_power))
    if chance.random() < 0.5:
        return chance.randbytes(size)
    phrase = b'{"id":%d,"state":"resting"},' % chance.randrange(1 << 30)
    return (phrase * (size // len(phrase) + 1))[:size]


def members(chance: random.Random) -> list[bytes]:
    """Mostly few, and now and then too many for a collection's packed form."""
    count = 300 if chance.random() < 0.02 else chance.randrange(1, 12)
    return [b"m%d" % number for number in chance.sample(range(MEMBERS), count)]


def create(kind: str, key: bytes, chance: random.Random) -> list[Request]:
    if kind == "string":
        return [words("SET", key, value(chance, 15.5 if chance.random() < 0.5 else 10))]
    return grow(kind, key, chance)


def grow(kind: str, key: bytes, chance: random.Random) -> list[Request]:
    match kind:
        case "string":
            return [words("APPEND", key, value(chance, 10))]
        case "hash":
            return [words("HSET", key, *(word for field in members(chance) for word in (field, value(chance, 11))))]
        case "set":
            return [words("SADD", key, *members(chance))]
        case "zset":
            scored = [words(chance.randrange(1000), member) for member in members(chance)]
            return [words("ZADD", key, *(word for pair in scored for word in pair))]
        case "list":
            return [words("RPUSH", key, *(value(chance, 11) for _ in members(chance)))]
        case _:
            return [words("XADD", key, "0-*", field, value(chance, 11)) for field in members(chance)]


def shrink(kind: str, key: bytes, chance: random.Random) -> Request:
    match kind:
        case "string":
            return words("SET", key, value(chance, 4))
        case "list":
            return words("LTRIM", key, 2, -2)
        case "stream":
            return words("XTRIM", key, "MAXLEN", 3)
        case _:
            remove = {"hash": "HDEL", "set": "SREM", "zset": "ZREM"}[kind]
            return words(remove, key, *(b"m%d" % number for number in chance.sample(range(MEMBERS), 40)))


def initial_load() -> Iterator[bytes]:
    """Yields the requests that create every key, a hundred keys at a time."""
    chance = random.Random(0)
    for base in range(0, KEYS, 100):
        creations = [create(KINDS[n % len(KINDS)], key_of(n), chance) for n in range(base, base + 100)]
        yield b"".join(encode(request) for requests in creations for request in requests)


def changed_key(transaction_number: int) -> int:
    return random.Random(transaction_number << 1).randrange(CHANGING_KEYS)


def changes(transaction_number: int) -> list[Request]:
    """They are all to the key that `changed_key` gives."""
    chance = random.Random(transaction_number << 1 | 1)
    number = changed_key(transaction_number)
    kind = KINDS[number % len(KINDS)]
    key = key_of(number)
    match chance.choices(["replace", "grow", "shrink", "delete", "deadline"], [65, 15, 7, 10, 3])[0]:
        case "replace" if kind == "string":
            return create(kind, key, chance)
        case "replace":
            return [words("DEL", key), *create(kind, key, chance)]
        case "grow":
            return grow(kind, key, chance)
        case "shrink":
            return [shrink(kind, key, chance)]
        case "delete":
            return [words(chance.choice(["DEL", "UNLINK"]), key)]
        case _:
            return [words("PEXPIREAT", key, FAR_DEADLINE + transaction_number)]
