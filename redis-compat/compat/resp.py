"""A client that keeps each reply's exact type, so that two servers' replies can be compared."""

import socket
from collections.abc import Iterable, Sequence
from typing import NamedTuple

Request = Sequence[bytes]


class Reply(NamedTuple):
    """`kind` is the protocol's type byte. An aggregate has `items`, a map's in turn keys and values."""

    kind: str
    text: bytes = b""
    items: tuple["Reply", ...] = ()

    def __repr__(self) -> str:
        return f"{self.kind}{list(self.items)}" if self.items else f"{self.kind}{self.text[:200]!r}"

    def texts(self) -> list[bytes]:
        return [item.text for item in self.items]


def words(*args: bytes | str | int) -> list[bytes]:
    return [arg if isinstance(arg, bytes) else str(arg).encode() for arg in args]


def encode(request: Request) -> bytes:
    return b"*%d\r\n" % len(request) + b"".join(b"$%d\r\n%s\r\n" % (len(arg), arg) for arg in request)


class Client:
    def __init__(self, port: int, protocol: int = 2) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")
        if protocol != 2:
            self.call("HELLO", protocol)

    def read(self) -> Reply:
        line = self.input.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the server has closed the connection")
        kind, rest = chr(line[0]), line[1:-2]
        if kind in "$=*~%>" and rest == b"-1":
            return Reply(kind + "nil")
        if kind in "$=":
            return Reply(kind, self.input.read(int(rest) + 2)[:-2])
        if kind in "*~%>":
            return Reply(kind, items=tuple(self.read() for _ in range(int(rest) * (2 if kind == "%" else 1))))
        return Reply(kind, rest)

    def send(self, requests: Iterable[Request]) -> None:
        self.socket.sendall(b"".join(map(encode, requests)))

    def pipeline(self, requests: Sequence[Request]) -> list[Reply]:
        self.send(requests)
        return [self.read() for _ in requests]

    def call(self, *args: bytes | str | int) -> Reply:
        return self.pipeline([words(*args)])[0]

    def info(self, field: str) -> str:
        lines = self.call("INFO").text.decode().splitlines()
        return next(line.partition(":")[2] for line in lines if line.startswith(field + ":"))

    def is_old_redis(self) -> bool:
        """Whether the server lacks some of what 7.4 has."""
        return tuple(map(int, self.info("redis_version").split(".")[:2])) < (7, 4)

    def close(self) -> None:
        self.input.close()
        self.socket.close()
