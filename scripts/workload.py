"""Numbered transactions over every type, which do the same on any server, and a way to read back all that they made."""

import random
from collections.abc import Iterator, Sequence

from compat.resp import Client, Reply, Request, encode, words

# Each has a weight. In a word, `@` is one of many numbers and `#` one of few. `$` is a value; `*` stands for many
# members, `*$` for many with values, and `#*` for many with scores.
CHANGES = {
    "SET s@ $": 60,
    "SET s@ $ PXAT 999999999999@": 8,
    "MSET s@ $ s@ $": 8,
    "APPEND s@ $": 6,
    "DEL s@ s@": 16,
    "PEXPIREAT s@ 1": 3,
    "RENAME s@ s@": 4,
    "INCR counter#": 4,
    "SETBIT bits# @000 1": 2,
    "HSET hash# *$": 5,
    "HDEL hash# *": 5,
    "SADD set# *": 5,
    "SREM set# *": 5,
    "SUNIONSTORE set# set# set#": 0.3,
    "RPUSH list# *": 5,
    "LTRIM list# -@ -1": 1,
    "LMOVE list# list# LEFT RIGHT": 2,
    "ZADD zset# #*": 5,
    "ZPOPMIN zset# 20": 4,
    "XADD stream# MAXLEN 200 0-* field $": 5,
    "COPY list# list# REPLACE": 0.3,
    "RENAME zset# zset#": 0.3,
    "UNLINK hash# stream#": 0.2,
    "EVAL redis.call('RPUSH','list#',redis.call('INCR','counter#'));redis.call('SADD','set#','scripted') 0": 2,
    "FLUSHDB": 0.01,
}
TEMPLATES, WEIGHTS = [template.split() for template in CHANGES], list(CHANGES.values())
READS = {
    b"none": ["GET"],
    b"string": ["GET"],
    b"list": ["LRANGE", "0", "-1"],
    b"set": ["SMEMBERS"],
    b"zset": ["ZRANGE", "0", "-1", "WITHSCORES"],
    b"hash": ["HGETALL"],
    b"stream": ["XRANGE", "-", "+"],
}


def expand(word: str, chance: random.Random) -> Iterator[bytes]:
    if word == "$":
        yield chance.randbytes(70_000 if chance.random() < 0.002 else chance.randrange(600))
    elif word in ("*", "*$", "#*"):
        for _ in range(1 << chance.randrange(6)):
            member, number = b"m%d" % chance.randrange(400), b"%d" % chance.randrange(1000)
            yield from {"*": [member], "*$": [member, number * 9], "#*": [number, member]}[word]
    else:
        yield (
            word.replace("@", f"{chance.randrange(500):03}".lstrip("0") or "1")
            .replace("#", str(chance.randrange(2)))
            .encode()
        )


def transaction(writer: int, number: int) -> bytes:
    chance = random.Random(writer << 40 | number)
    templates = chance.choices(TEMPLATES, WEIGHTS, k=chance.randrange(1, 6))
    changes = [[part for word in template for part in expand(word, chance)] for template in templates]
    return numbered(number, changes)


def numbered(number: int, changes: Sequence[Request]) -> bytes:
    """A transaction that also stores its own number, under the key `number`."""
    return b"".join(map(encode, [words("MULTI"), words("SET", "number", number), *changes, words("EXEC")]))


def send(client: Client, requests: bytes) -> None:
    """Returns once all are answered, without parsing the replies. The client must have no others waiting."""
    marker, seen = b"all of these are answered", b""
    client.socket.sendall(requests + encode([b"ECHO", marker]))
    while not seen.endswith(marker + b"\r\n"):
        received = client.socket.recv(1 << 16)
        if not received:
            raise ConnectionError("the server has closed the connection")
        seen = seen[-64:] + received


def contents(client: Client) -> dict[bytes, object]:
    """Every key of the client's database, with its deadline and its value."""
    keys = sorted(client.call("KEYS", "*").texts())
    assert int(client.call("DBSIZE").text) == len(keys), "DBSIZE is wrong"
    found: dict[bytes, object] = {}
    # A pipeline is sent whole before its replies are read, so it must fit in the sockets' buffers.
    for start in range(0, len(keys), 1000):
        found |= read_keys(client, keys[start : start + 1000])
    return found


def read_keys(client: Client, keys: Sequence[bytes]) -> dict[bytes, object]:
    """The type, deadline and value of each key. One that is absent has the type `none`."""
    kinds = [reply.text for reply in client.pipeline([words("TYPE", key) for key in keys])]
    deadlines = client.pipeline([words("PEXPIRETIME", key) for key in keys])
    values = client.pipeline(
        [words(READS[kind][0], key, *READS[kind][1:]) for key, kind in zip(keys, kinds, strict=True)]
    )

    def in_order(kind: bytes, value: Reply) -> object:
        if kind == b"hash":
            return sorted(zip(value.items[::2], value.items[1::2], strict=True))
        return sorted(value.items) if kind == b"set" else value

    rows = zip(keys, kinds, deadlines, values, strict=True)
    return {key: (kind, deadline, in_order(kind, value)) for key, kind, deadline, value in rows}
