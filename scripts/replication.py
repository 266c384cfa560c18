#!/usr/bin/env python3
"""Measures replication.

`speed` runs redis-benchmark against a primary with one replica, for varvekv and for Redis in turn. A run ends when the
replica has everything. `large` copies far more data than memory while a client writes, with each server in a capped
cgroup of its own; it needs root, the cgroup v1 memory controller, and about three times the size on the disk.
"""

import argparse
import contextlib
import random
import signal
import statistics
import sys
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client, words
from compat.servers import ROOT, Server
from measuring import KEY, VALUE, Load, catch_up, fill, memory, memory_cap, running, settle
from transfer import VALUE_SIZE, name_of, timed, value_of, verify, write_rdb

LOADS = {
    "SET, pipeline 16": Load(("SET", KEY, VALUE), 2_000_000),
    "SET, no pipeline": Load(("SET", KEY, VALUE), 200_000, depth=1),
}
CONFIRMED_WRITES = 5000


def measure(binary: str) -> dict[str, float]:
    """Operations a second, by load."""
    with running(binary) as primary, running(binary) as replica, contextlib.closing(Client(primary.port)) as client:
        client.call("CONFIG", "SET", "repl-diskless-sync-delay", 0, "client-output-buffer-limit", "replica 0 0 0")
        fill(primary, 1_000_000)
        began, rates = time.monotonic(), {}
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        catch_up(primary, replica)
        rates["full sync, keys"] = 1_000_000 / (time.monotonic() - began)
        for name, load in LOADS.items():
            settle(replica)
            began = time.monotonic()
            load.report(primary)
            catch_up(primary, replica)
            rates[name] = load.requests / (time.monotonic() - began)
            settle(primary)
        began = time.monotonic()
        for _ in range(CONFIRMED_WRITES):
            assert client.pipeline([words("SET", "confirmed", VALUE), words("WAIT", 1, 0)])[1].text == b"1"
        assert primary.info()["sync_full"] == "1"
        return rates | {"SET and WAIT, one client": CONFIRMED_WRITES / (time.monotonic() - began)}


def speed(args: argparse.Namespace) -> None:
    rounds = [(measure(args.server), measure(args.peer)) for _ in range(args.rounds)]
    for name in rounds[0][0]:
        ours, theirs = (statistics.median(both[side][name] for both in rounds) for side in (0, 1))
        print(f"{name:26}{ours:10.0f}/s against {theirs:8.0f}/s  {ours / theirs:.2f}")


def write_steadily(primary: Server, keys: int, rate: int, changed: set[int], is_done: threading.Event) -> None:
    client, began, slowest, count = Client(primary.port), time.monotonic(), 0.0, 0
    while not is_done.wait(max(0, began + count / rate - time.monotonic())):
        numbers, asked = random.sample(range(keys), 50), time.monotonic()
        replies = client.pipeline([words("SET", name_of(n), value_of(n + keys)) for n in numbers])
        assert all(reply.text == b"OK" for reply in replies)
        changed.update(numbers)
        slowest, count = max(slowest, time.monotonic() - asked), count + len(numbers)
    print(f"  {count / (time.monotonic() - began):.0f} writes a second; the slowest 50 took {slowest * 1000:.0f} ms")


def large(args: argparse.Namespace) -> None:
    count = (args.megabytes << 20) // VALUE_SIZE
    keys, elements, changed = count - count // 8, count // 8, set[int]()
    with contextlib.ExitStack() as stack:
        caps = [stack.enter_context(memory_cap(args.cap << 20)) for _ in range(2)]
        primary, replica = (stack.push(Server(args.server, before_exec=enter)) for enter in caps)
        write_rdb(primary.dir / "dump.rdb", keys, elements)
        primary.start(patience=7200)
        (primary.dir / "dump.rdb").unlink()
        is_done, peaks = threading.Event(), [0, 0, 0]
        stack.callback(is_done.set)
        writer = threading.Thread(target=write_steadily, args=(primary, keys, args.rate, changed, is_done))
        writer.start()
        replica.flags = ("--replicaof", "127.0.0.1", str(primary.port))
        replica.start()

        def watch_until_close() -> None:
            while True:
                ahead, behind = primary.info(), replica.info()
                figures = memory(primary), memory(replica), int(ahead["repl_backlog_disk_bytes"])
                peaks[:] = map(max, peaks, figures)
                assert int(ahead["sync_full"]) <= 1, primary.log()
                lag = int(ahead["master_repl_offset"]) - int(behind["master_repl_offset"])
                if behind["master_link_status"] == "up" and lag < 1 << 20:
                    return
                time.sleep(0.2)

        with timed(f"full sync of {args.megabytes} MiB, and catching up"):
            watch_until_close()
        with timed("the replica is killed, starts and catches up"):
            replica.stop(signal.SIGKILL)
            replica.start()
            watch_until_close()
        is_done.set()
        writer.join()
        catch_up(primary, replica)
        verify(replica, keys, elements, changed)
        print(
            "  most allocated: primary {} MiB, replica {} MiB; backlog on disk: {} MiB".format(
                *(n >> 20 for n in peaks)
            )
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "large"])
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--peer", default="redis-server")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--megabytes", type=int, default=2048)
    parser.add_argument("--cap", type=int, default=512, help="MiB for each server")
    parser.add_argument("--rate", type=int, default=5000, help="writes a second")
    args = parser.parse_args()
    {"speed": speed, "large": large}[args.what](args)


if __name__ == "__main__":
    main()
