#!/usr/bin/env python3
"""Measures imports, exports and backups of far more data than memory.

An RDB file of strings that do not compress, with an eighth of its bytes in one list, is adopted, saved, backed up
twice, exported and restored. Every process runs in one capped cgroup, page cache included, and is given no memory
flag. Needs root, the cgroup v1 memory controller, and about five times the size on the disk.
"""

import argparse
import contextlib
import hashlib
import random
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server
from large import BATCH, STRIDE, memory_cap

VALUE_SIZE = 1000


def name_of(number: int) -> bytes:
    return b"key:%012d" % number


def value_of(number: int) -> bytes:
    return hashlib.shake_128(b"%d" % number).digest(VALUE_SIZE)


def write_rdb(path: Path, keys: int, elements: int) -> None:
    length = (0x4000 | VALUE_SIZE).to_bytes(2)
    with path.open("wb") as file:
        file.write(b"REDIS0009\x01\x04list\x80" + elements.to_bytes(4))
        file.writelines(length + value_of(-n) for n in range(elements))
        scattered = (n * STRIDE % keys for n in range(keys))
        file.writelines(b"\x00\x10" + name_of(n) + length + value_of(n) for n in scattered)
        # A checksum of 0 is none.
        file.write(b"\xff" + bytes(8))


def verify(server: Server, keys: int, elements: int, changed: set[int]) -> None:
    client = Client(server.port)
    assert [int(client.call(*line).text) for line in (["DBSIZE"], ["LLEN", "list"])] == [keys + 1, elements]
    for n in random.sample(range(keys), min(keys, BATCH)):
        assert client.call("GET", name_of(n)).text == value_of(n + keys * (n in changed))
        assert client.call("LINDEX", "list", n % elements).text == value_of(-(n % elements))


@contextlib.contextmanager
def timed(what: str) -> Iterator[None]:
    began = time.monotonic()
    yield
    print(f"{what}: {time.monotonic() - began:.1f} s", flush=True)


def run_job(client: Client, command: str, running: str, status: str) -> None:
    """Runs a job in the background, and times another client's replies meanwhile."""
    slowest = 0.0
    with timed(command):
        assert client.call(command).kind == "+"
        while client.info(running) == "1":
            began = time.monotonic()
            client.call("GET", name_of(0))
            slowest = max(slowest, time.monotonic() - began)
            time.sleep(0.01)
    assert client.info(status) == "ok"
    print(f"  the slowest GET meanwhile: {slowest * 1000:.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--megabytes", type=int, default=4096)
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    args = parser.parse_args()
    count = (args.megabytes << 20) // VALUE_SIZE
    keys, elements = count - count // 8, count // 8
    with memory_cap(args.cap << 20) as enter, contextlib.ExitStack() as stack:
        server = Server(args.server, before_exec=enter)
        stack.push(server)
        backup, dump = server.home / "backup", server.dir / "dump.rdb"
        server.flags = ("--backup-dir", str(backup))

        def tool(*line: str | bytes | Path) -> bytes:
            output = subprocess.DEVNULL
            done = subprocess.run([args.server, *line], preexec_fn=enter, stdout=output, stderr=subprocess.PIPE)
            assert done.returncode == 0, done
            return done.stderr

        write_rdb(dump, keys, elements)
        print(f"import of {dump.stat().st_size >> 20} MiB at the first start: {server.start(patience=7200):.1f} s")
        verify(server, keys, elements, set())
        client = Client(server.port)
        dump.unlink()
        run_job(client, "BGSAVE", "rdb_bgsave_in_progress", "rdb_last_bgsave_status")
        subprocess.run(["redis-check-rdb", dump], check=True, capture_output=True)
        dump.unlink()

        run_job(client, "BACKUP", "backup_in_progress", "backup_last_status")
        full, changed = int(client.info("backup_last_bytes")), random.sample(range(keys), keys // 100)
        for start in range(0, len(changed), BATCH):
            client.pipeline([words("SET", name_of(n), value_of(n + keys)) for n in changed[start : start + BATCH]])
        run_job(client, "BACKUP", "backup_in_progress", "backup_last_status")
        delta = int(client.info("backup_last_bytes")) / full
        read, size = map(int, re.findall(rb"\d+", tool("backup", "get", backup, name_of(keys // 2)))[-2:])
        print(f"full backup: {full >> 20} MiB; delta after 1% of keys: {delta:.2%}; read by get: {read / size:.3%}")
        assert delta < 0.03 and read / size < 0.01

        server.stop()
        with timed("export"):
            tool("export", "-", "--dir", server.dir)
        shutil.rmtree(server.dir)
        for step in (["verify"], ["merge"], ["restore", "--dir", str(server.dir)]):
            with timed(step[0]):
                tool("backup", *step, backup)
        server.start()
        verify(server, keys, elements, set(changed))


if __name__ == "__main__":
    main()
