"""Random requests, from the templates in `templates.txt`."""

import random
import re
from collections.abc import Callable
from pathlib import Path

KEY_TYPES = ("string", "hll", "hash", "list", "set", "zset", "lex", "geo", "stream")
FAR_FUTURE = 4_000_000_000_000


def load_templates(is_peer_old: bool, file: str = "templates.txt") -> dict[str, list[str]]:
    """The templates of each family."""
    families: dict[str, list[str]] = {}
    family: list[str] = []
    for line in (Path(__file__).parent / file).read_text().splitlines():
        if line.startswith("== "):
            family = families.setdefault(line[3:], [])
        elif line and not line.startswith("#") and not (is_peer_old and line.startswith("7.4 ")):
            family.append(line.removeprefix("7.4 "))
    return families


class Generator:
    """`size` is how many different members there are, and so whether collections stay packed."""

    def __init__(self, seed: str, size: int) -> None:
        self.random, self.size, self.clock = random.Random(seed), size, 0
        pick, choose = self.random.randrange, self.random.choice
        self.makers: dict[str, Callable[[], object]] = {
            "key": lambda: f"{choose(KEY_TYPES)}{pick(3)}",
            "member": self.member,
            "value": lambda: choose([self.member(), self.member(), pick(-99, 99), "", "1.5"]),
            "text": lambda: choose("abc") * choose([0, 1, 7, 100, 10 * size, 130 * size]),
            "int": lambda: choose([pick(-20, 20)] * 8 + [2**63 - 1, -(2**63) + 1]),
            "float": lambda: choose([pick(-99, 99) / 10, pick(9), "1e3"]),
            "count": lambda: choose([0, 1, 1, 2, 3, 5, pick(size)]),
            "index": lambda: choose([0, -1, pick(-5, 5), pick(-size, size), pick(-2 * size, 2 * size)]),
            "offset": lambda: pick(choose([20, 300, 100 * size])),
            "type": lambda: f"{choose('iu')}{pick(1, 64)}",
            "score": lambda: choose([pick(-size, size) / 4] * 12 + [0, 1, "inf", "-inf"]),
            "bound": lambda: choose(["-inf", "+inf", pick(-size, size) / 4, f"({pick(-size, size) / 4}"]),
            "lexbound": lambda: choose(["-", "+", f"[{self.member()}", f"({self.member()}"]),
            "deadline": lambda: FAR_FUTURE + pick(5) * 1000,
            "place": lambda: f"{self.random.uniform(10, 14):.5f} {self.random.uniform(40, 44):.5f}",
            "newid": self.new_id,
            "next": lambda: ">",
            "id": lambda: f"{max(0, self.clock - pick(choose([5, size, 4 * size])))}{choose(['', '-0', '-0', '-1'])}",
        }

    def member(self) -> str:
        number = self.random.randrange(self.size)
        # A few are longer than a key may be, and differ only at their ends.
        padding = 40_000 if number % 211 == 210 else 90 if number % 23 == 22 else 0
        return str(number) if number % 3 == 0 else "m" * (padding + 1) + str(number)

    def new_id(self) -> str:
        self.clock += self.random.choice([0, 1, 1, 1])
        return f"{self.clock}-{self.random.choice('0**')}"

    def fill(self, name: str) -> str:
        if name in KEY_TYPES:
            # Now and then a key of another type. Those whose members must be of one form are left alone.
            is_wrong = self.random.random() < 0.02
            return f"{self.random.choice(['hash', 'list', 'stream']) if is_wrong else name}{self.random.randrange(3)}"
        return str(self.makers[name]())

    def expand(self, match: re.Match[str]) -> str:
        opening, body = match[0][0], match[0][1:-1]
        if opening == "<":
            return " ".join([body] * self.random.choice([1, 1, 1, 2, 3, 1 + self.size // 4]))
        return "" if opening == "[" and self.random.random() < 0.6 else self.random.choice(body.split("|"))

    def request(self, template: str) -> list[bytes]:
        count = 1
        while count:
            template, count = re.subn(r"<[^<>\[\]()]*>|\[[^<>\[\]()]*\]|\([^<>\[\]()]*\)", self.expand, template)
        filled = (re.sub(r"\{(\w+)\}", lambda name: self.fill(name[1]), word) for word in template.split())
        return [part.encode() for word in filled for part in word.split(" ")]

    def spoil(self, request: list[bytes]) -> list[bytes]:
        """The request with one thing wrong."""
        at = self.random.randrange(1, len(request) + 1)
        junk = self.random.choice([b"junk", b"-1", b"", b"1.5", b"99999999999999999999"])
        return self.random.choice([request[:at], [*request, b"junk"], [*request[:at], junk, *request[at + 1 :]]])
