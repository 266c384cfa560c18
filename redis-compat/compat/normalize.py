"""Takes out of a reply what Redis does not promise: the order of a set, idle times, and the layout of its memory."""

import re

from .resp import Reply, Request

UNORDERED = {b"KEYS", b"SMEMBERS", b"SUNION", b"SINTER", b"SDIFF", b"HKEYS", b"HVALS"}
# Only their shape is compared.
RANDOM = {b"SRANDMEMBER", b"HRANDFIELD", b"ZRANDMEMBER", b"RANDOMKEY"}
UNSTABLE_FIELDS = {b"radix-tree-keys", b"radix-tree-nodes", b"idle", b"inactive", b"seen-time", b"active-time"}
# Redis 7 miscounts these once entries have been trimmed that a group has not got.
MISCOUNTED_FIELDS = {b"entries-read", b"lag"}
# Redis 7.0 prints 17 digits where later versions print as few as will do.
LONG_DECIMAL = re.compile(rb"-?\d+(\.\d+)?e[-+]\d+|-?\d+\.\d{10,}|-?\d{16,}")


def pairs(reply: Reply) -> list[tuple[Reply, Reply]]:
    return list(zip(reply.items[::2], reply.items[1::2], strict=False))


def shape(reply: Reply) -> Reply:
    return Reply(reply.kind, reply.text if reply.kind == "-" else b"", tuple(map(shape, reply.items)))


def without_fields(reply: Reply, names: set[bytes]) -> Reply:
    if reply.items and reply.items[0].kind == "$" and len(reply.items) % 2 == 0:
        reply = reply._replace(items=tuple(item for pair in pairs(reply) if pair[0].text not in names for item in pair))
    return reply._replace(items=tuple(without_fields(item, names) for item in reply.items))


def shortest_decimals(reply: Reply) -> Reply:
    text = repr(float(reply.text)).encode() if LONG_DECIMAL.fullmatch(reply.text) else reply.text
    return Reply(reply.kind, text, tuple(map(shortest_decimals, reply.items)))


def normalize(request: Request, reply: Reply, is_peer_old: bool) -> Reply:
    name = request[0].upper()
    if reply.kind == "-":
        return reply
    if name in RANDOM:
        return shape(reply)
    if name in UNORDERED:
        return reply._replace(items=tuple(sorted(reply.items)))
    if name == b"HGETALL":
        return reply._replace(items=tuple(item for pair in sorted(pairs(reply)) for item in pair))
    if name == b"XINFO":
        return without_fields(reply, UNSTABLE_FIELDS | MISCOUNTED_FIELDS)
    if name == b"XPENDING" and len(request) > 3:
        return reply._replace(items=tuple(row._replace(items=row.items[:2] + row.items[3:]) for row in reply.items))
    if is_peer_old and name.startswith((b"Z", b"BZ")):
        return shortest_decimals(reply)
    return reply
