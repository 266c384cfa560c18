#!/usr/bin/env python3
"""Measures imports, exports, backups and full syncs of far more data than memory.

An RDB file of strings that do not compress, under scattered key names and with an eighth of its bytes in one list, is
adopted. Then the steps that are named are timed, or else all. The server and the tools run in one capped cgroup, page
cache included, and a replica in another. None is given a memory flag. Needs root, the cgroup v1 memory controller, and
about five times the size on the disk.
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
from collections.abc import Callable, Iterator
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server
from measuring import catch_up, memory_cap, settle

VALUE_SIZE = 1000
BATCH = 1000
# Seconds, for a start that imports and for a command that blocks.
PATIENCE = 7200


def name_of(number: int) -> bytes:
    """The factor is odd, so that no two numbers share a name."""
    return b"key:%012x" % (number * 0x9E37_79B9_7F4B % (1 << 48))


def value_of(number: int) -> bytes:
    return hashlib.shake_128(b"%d" % number).digest(VALUE_SIZE)


def write_rdb(path: Path, keys: int, elements: int) -> None:
    length = (0x4000 | VALUE_SIZE).to_bytes(2)
    with path.open("wb") as file:
        file.write(b"REDIS0009\x01\x04list\x80" + elements.to_bytes(4))
        file.writelines(length + value_of(-n) for n in range(elements))
        file.writelines(b"\x00\x10" + name_of(n) + length + value_of(n) for n in range(keys))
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


class Transfers:
    """A server with the data set, and the steps that can be timed on it."""

    def __init__(self, server: Server, enter_cap: Callable[[], None], megabytes: int, cap: int) -> None:
        self.server = server
        self.enter_cap = enter_cap
        self.cap = cap
        count = (megabytes << 20) // VALUE_SIZE
        self.elements = count // 8
        self.keys = count - self.elements
        self.changed: set[int] = set()
        self.backup_dir = server.home / "backup"
        self.dump = server.dir / "dump.rdb"

    def tool(self, *line: str | bytes | Path) -> bytes:
        command = [self.server.binary, *line]
        done = subprocess.run(command, preexec_fn=self.enter_cap, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        assert done.returncode == 0, done
        return done.stderr

    def verify(self, server: Server) -> None:
        verify(server, self.keys, self.elements, self.changed)

    def check_dump(self) -> None:
        subprocess.run(["redis-check-rdb", self.dump], check=True, capture_output=True)
        self.dump.unlink()

    def adopt(self) -> None:
        write_rdb(self.dump, self.keys, self.elements)
        self.server.flags = ("--backup-dir", str(self.backup_dir))
        megabytes = self.dump.stat().st_size >> 20
        print(f"import of {megabytes} MiB at the first start: {self.server.start(PATIENCE):.1f} s", flush=True)
        self.verify(self.server)
        self.dump.unlink()

    def save(self) -> None:
        with contextlib.closing(Client(self.server.port)) as client, timed("SAVE"):
            client.socket.settimeout(PATIENCE)
            assert client.call("SAVE").text == b"OK"
        self.check_dump()

    def bgsave(self) -> None:
        run_job(Client(self.server.port), "BGSAVE", "rdb_bgsave_in_progress", "rdb_last_bgsave_status")
        self.check_dump()

    def take_backup(self) -> int:
        """Returns its size."""
        with contextlib.closing(Client(self.server.port)) as client:
            run_job(client, "BACKUP", "backup_in_progress", "backup_last_status")
            return int(client.info("backup_last_bytes"))

    def backup(self) -> None:
        """A full backup, and an incremental one."""
        full = self.take_backup()
        changed = random.sample(range(self.keys), self.keys // 100)
        with contextlib.closing(Client(self.server.port)) as client:
            for start in range(0, len(changed), BATCH):
                batch = changed[start : start + BATCH]
                client.pipeline([words("SET", name_of(n), value_of(n + self.keys)) for n in batch])
        self.changed.update(changed)
        delta = self.take_backup() / full
        report = self.tool("backup", "get", self.backup_dir, name_of(self.keys // 2))
        read, size = map(int, re.findall(rb"\d+", report)[-2:])
        print(f"full backup: {full >> 20} MiB; delta after 1% of keys: {delta:.2%}; read by get: {read / size:.3%}")
        assert delta < 0.03 and read / size < 0.01

    def sync(self) -> None:
        """With no writes meanwhile. `replication.py large` times one under a write load."""
        self.server.call("CONFIG", "SET", "repl-diskless-sync-delay", 0)
        with memory_cap(self.cap << 20) as enter, Server(self.server.binary, before_exec=enter) as replica:
            with timed("full sync"):
                replica.call("REPLICAOF", "127.0.0.1", self.server.port)
                while (info := replica.info())["master_link_status"] != "up":
                    assert info["master_sync_failures"] == "0", replica.log()
                    time.sleep(0.05)
                catch_up(self.server, replica)
            self.verify(replica)

    def export(self) -> None:
        self.server.stop()
        with timed("export"):
            self.tool("export", "-", "--dir", self.server.dir)
        self.server.start()

    def restore(self) -> None:
        if not any(self.backup_dir.glob("*")):
            self.take_backup()
        self.server.stop()
        shutil.rmtree(self.server.dir)
        for step in (["verify"], ["merge"], ["restore", "--dir", str(self.server.dir)]):
            with timed(step[0]):
                self.tool("backup", *step, self.backup_dir)
        self.server.start()
        self.verify(self.server)


STEPS = {
    "save": Transfers.save,
    "bgsave": Transfers.bgsave,
    "backup": Transfers.backup,
    "sync": Transfers.sync,
    "export": Transfers.export,
    "restore": Transfers.restore,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", help=f"any of {', '.join(STEPS)}, which run in this order")
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--megabytes", type=int, default=4096)
    parser.add_argument("--cap", type=int, default=512, help="MiB")
    args = parser.parse_args()
    if unknown := [name for name in args.steps if name not in STEPS]:
        parser.error(f"no such step: {', '.join(unknown)}")
    with memory_cap(args.cap << 20) as enter, contextlib.ExitStack() as stack:
        server = stack.push(Server(args.server, before_exec=enter))
        transfers = Transfers(server, enter, args.megabytes, args.cap)
        transfers.adopt()
        for name, step in STEPS.items():
            if name in args.steps or not args.steps:
                settle(server, patience=120)
                step(transfers)


if __name__ == "__main__":
    main()
