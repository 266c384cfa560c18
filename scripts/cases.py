"""The workloads of the benchmark's tables."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from measuring import KEY, VALUE, Load

ANY = "__rand_int__"
SET, GET = ("SET", KEY, VALUE), ("GET", KEY)
Request = Sequence[str | int]


class Data(NamedTuple):
    """`keys` keys, each of which `command` gives `size` elements. `element` makes their arguments from a number."""

    command: str
    keys: int
    size: int
    element: Callable[[int], Request]

    def requests(self) -> Iterator[Request]:
        for key in range(self.keys):
            for first in range(0, self.size, 1000):
                numbers = range(first, min(self.size, first + 1000))
                yield [self.command, f"c:{key:012}", *(word for number in numbers for word in self.element(number))]


class Case(NamedTuple):
    title: str
    load: Load
    fsync: str = "everysec"
    # A case with data of its own gets new servers. The others share some with a million strings.
    data: Data | None = None


def hashes(keys: int, size: int) -> Data:
    return Data("HSET", keys, size, lambda number: (f"e:{number:012}", "v" * 20))


def sets(keys: int, size: int) -> Data:
    return Data("SADD", keys, size, lambda number: (f"e:{number:012}",))


def lists(keys: int, size: int) -> Data:
    return sets(keys, size)._replace(command="RPUSH")


def sorted_sets(keys: int, size: int) -> Data:
    return Data("ZADD", keys, size, lambda number: (number * 48271 % 999_983, f"e:{number:012}"))


NOTHING = sets(0, 0)
SOME, ONE, ELEMENT = f"c:{ANY}", f"c:{0:012}", f"e:{ANY}"
RATE_LIMIT = """local calls = redis.call('incr', KEYS[1])
if calls == 1 then redis.call('expire', KEYS[1], 60) end return calls"""
JOB = """redis.call('hset', KEYS[1], 'job', cjson.encode({name = KEYS[1], attempt = 1}))
redis.call('rpush', 'waiting', KEYS[1])
local name = redis.call('lmove', 'waiting', 'running', 'left', 'right')
local attempt = cjson.decode(redis.call('hget', name, 'job')).attempt
redis.call('lrem', 'running', 1, name) redis.call('zadd', 'finished', attempt, name) return attempt"""


def applied(title: str, data: Data, keys: int, requests: int, *command: str, depth: int = 16) -> Case:
    return Case(title, Load(command, requests, depth, keys=keys), data=data)


BASIC = {
    "set": Case("SET, pipelined", Load(SET, 2_000_000)),
    "get": Case("GET, pipelined", Load(GET, 2_000_000)),
    "set-1": Case("SET", Load(SET, 150_000, depth=1)),
    "get-1": Case("GET", Load(GET, 150_000, depth=1)),
    "set-alone": Case("SET, one client", Load(SET, 30_000, depth=1, connections=1)),
    "get-alone": Case("GET, one client", Load(GET, 30_000, depth=1, connections=1)),
    "set-ex": Case("SET EX, pipelined", Load(("SET", f"brief:{ANY}", VALUE, "EX", "3600"), 1_000_000)),
    "incr": Case("INCR, pipelined", Load(("INCR", f"count:{ANY}"), 1_000_000)),
    "hset": Case("HSET, pipelined", Load(("HSET", "hash", f"field:{ANY}", VALUE), 1_000_000)),
    "sadd": Case("SADD, pipelined", Load(("SADD", "set", f"member:{ANY}"), 1_000_000)),
    "lpush": Case("LPUSH, pipelined", Load(("LPUSH", "list", VALUE), 1_000_000)),
    "zadd": Case("ZADD, pipelined", Load(("ZADD", "ranks", ANY, f"member:{ANY}"), 600_000)),
    "xadd": Case("XADD, pipelined", Load(("XADD", "stream", "*", "field", VALUE), 1_000_000)),
    "set-always": Case("SET, pipelined, always", Load(SET, 1_000_000), "always"),
    "set-1-always": Case("SET, always", Load(SET, 80_000, depth=1), "always"),
}
SHORT = Data("SET", 200_000, 1, lambda _: (VALUE,))
LONG = Data("SET", 1000, 1, lambda _: ("v" * 100_000,))
APPLIED = {
    "mget": applied("MGET of 10", SHORT, 200_000, 150_000, "MGET", *[SOME] * 10),
    "expire": applied("EXPIRE", SHORT, 200_000, 500_000, "EXPIRE", SOME, "3600"),
    "set-long": applied("SET of 16 KB, 4 to a pipeline", NOTHING, 10_000, 40_000, "SET", SOME, "v" * 16_000, depth=4),
    "get-long": applied("GET of 100 KB, not pipelined", LONG, 1000, 20_000, "GET", SOME, depth=1),
    "append": applied("APPEND", NOTHING, 10_000, 500_000, "APPEND", SOME, "v" * 20),
    "pfadd": applied("PFADD", NOTHING, 50_000_000, 800_000, "PFADD", ONE, ANY),
    "hgetall": applied("HGETALL of 20", hashes(20_000, 20), 20_000, 200_000, "HGETALL", SOME),
    "hgetall-long": applied("HGETALL of 500, not pipelined", hashes(1000, 500), 1000, 10_000, "HGETALL", SOME, depth=1),
    "hincrby": applied("HINCRBY among 100", hashes(10_000, 100), 10_000, 300_000, "HINCRBY", SOME, "count", "1"),
    "hget": applied("HGET among 500,000", hashes(1, 500_000), 500_000, 600_000, "HGET", ONE, ELEMENT),
    "smembers": applied("SMEMBERS of 500, not pipelined", sets(1000, 500), 1000, 12_000, "SMEMBERS", SOME, depth=1),
    "sinter": applied("SINTERCARD of 2,000", sets(100, 2000), 100, 4000, "SINTERCARD", "2", SOME, SOME),
    "spop": applied("SPOP among 900,000", sets(1, 900_000), 1, 200_000, "SPOP", ONE),
    "rpush": applied("RPUSH to many lists", lists(10_000, 20), 10_000, 400_000, "RPUSH", SOME, "v" * 30),
    "lrange": applied("LRANGE of 100", lists(1000, 500), 1000, 100_000, "LRANGE", SOME, "0", "99"),
    "zadd-many": applied("ZADD to many sets", sorted_sets(3000, 200), 3000, 200_000, "ZADD", SOME, ANY, ELEMENT),
    "zincrby": applied(
        "ZINCRBY among 500,000", sorted_sets(1, 500_000), 500_000, 150_000, "ZINCRBY", ONE, ANY, ELEMENT
    ),
    "zrank": applied("ZRANK among 500,000", sorted_sets(1, 500_000), 500_000, 200_000, "ZRANK", ONE, ELEMENT),
    "zrange": applied("ZRANGE of 50", sorted_sets(1000, 500), 1000, 50_000, "ZRANGE", SOME, "0", "49", "WITHSCORES"),
    "xadd-capped": applied(
        "XADD with MAXLEN", NOTHING, 1000, 300_000, "XADD", SOME, "MAXLEN", "~", "200", "*", "f", VALUE
    ),
    "limiter": applied("script of 2 calls", NOTHING, 100_000, 200_000, "EVAL", RATE_LIMIT, "1", SOME),
    "job": applied("script of 6 calls, with JSON", NOTHING, 100_000, 60_000, "EVAL", JOB, "1", SOME),
}
CASES = BASIC | APPLIED
