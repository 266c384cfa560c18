#!/usr/bin/env python3
"""Fills a real, small file system, first with data and then from outside, and checks that the server copes.

It mounts a tmpfs, or with --ext4 an image, in a mount namespace of its own. That needs root or, for tmpfs, user
namespaces.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server

SIZE = 64 << 20
INSIDE = "VARVEKV_IN_NAMESPACE"


def value_of(number: int) -> bytes:
    return b"%08d" % number * 125


@contextlib.contextmanager
def small_disk(server: Server, is_ext4: bool) -> Iterator[None]:
    source = ["-t", "tmpfs", "-o", f"size={SIZE}", "tmpfs"]
    if is_ext4:
        image = server.home / "image"
        image.write_bytes(bytes(SIZE))
        subprocess.run(["mkfs.ext4", "-q", "-m", "0", str(image)], check=True)
        source = ["-o", "loop", str(image)]
    subprocess.run(["mount", *source, str(server.dir)], check=True)
    try:
        yield
    finally:
        server.stop()
        subprocess.run(["umount", str(server.dir)], check=True)


def fill(client: Client, keys: set[int]) -> None:
    """Adds keys until one is refused."""
    for base in range(max(keys, default=-1) + 1, SIZE, 50):
        numbers = range(base, base + 50)
        replies = client.pipeline([words("SET", n, value_of(n)) for n in numbers])
        keys.update(n for n, reply in zip(numbers, replies, strict=True) if reply.text == b"OK")
        refusals = [reply.text for reply in replies if reply.text != b"OK"]
        assert all(refusal.startswith(b"OOM ") for refusal in refusals), refusals
        if refusals:
            return


def verify(client: Client, keys: set[int]) -> None:
    assert int(client.call("DBSIZE").text) == len(keys)
    assert client.call("MGET", *sorted(keys)).texts() == [value_of(n) for n in sorted(keys)]


def restart(server: Server, how: signal.Signals, keys: set[int]) -> Client:
    server.stop(how)
    server.start()
    client = Client(server.port)
    verify(client, keys)
    return client


def delete(client: Client, keys: set[int], every: int) -> None:
    doomed = sorted(keys)[::every]
    for start in range(0, len(doomed), 100):
        assert client.call("DEL", *doomed[start : start + 100]).kind == ":"
    keys.difference_update(doomed)


def await_room(client: Client, when: str) -> None:
    end = time.monotonic() + 60
    while client.call("SET", "probe", 1).text != b"OK":
        assert time.monotonic() < end, f"writing has not resumed {when}"
        time.sleep(0.05)
    assert client.call("DEL", "probe").text == b"1"


def run(server: Server) -> None:
    keys: set[int] = set()
    server.start()
    client = Client(server.port)
    for how in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        fill(client, keys)
        verify(client, keys)
        print(f"full with {len(keys) * 1000 / SIZE:.0%} of the disk in values; reads go on; restart after {how.name}")
        client = restart(server, how, keys)
        delete(client, keys, 4)
        await_room(client, "after deletions")

    delete(client, keys, 2)
    for how in (signal.SIGKILL, signal.SIGTERM):
        with contextlib.suppress(OSError), (server.dir / "other").open("ab", buffering=0) as other:
            while other.write(bytes(4096)):
                pass
        fill(client, keys)
        verify(client, keys)
        print(f"another process has taken the last byte; reads go on; restart after {how.name}")
        client = restart(server, how, keys)
    (server.dir / "other").unlink()
    await_room(client, "after the other file has gone")
    restart(server, signal.SIGKILL, keys)
    server.stop()
    subprocess.run([server.binary, "check", str(server.dir)], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--ext4", action="store_true")
    args = parser.parse_args()
    if INSIDE not in os.environ:
        unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, INSIDE: "1"})
    server = Server(args.server)
    try:
        with small_disk(server, args.ext4):
            run(server)
    except BaseException:
        print(server.log()[-4000:])
        raise
    finally:
        server.__exit__()


if __name__ == "__main__":
    main()
