#!/usr/bin/env python3
"""Kills the server again and again under load, and compares every key with a Redis that is never killed.

Three writers, each in a database of its own, pipeline numbered transactions. After a kill, every acknowledged one must
be in, and the keys must be just what Redis holds after as many. Segments and memory are so small that compaction,
checkpoints and cold reads go on all the time. Some kills hit the start-up itself, and some starts find no index.

With --cold there are two writers, and one changes a data set that is several times larger than memory, so that kills
land during demotions and merges. After a kill, its latest changes and a sample of its other keys are compared, and now
and then all of them.
"""

import argparse
import collections
import contextlib
import random
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

import resting
import workload
from compat.resp import Client
from compat.servers import ROOT, Server

WRITERS, WINDOW, PREPARED = 3, 8, 800
POLICIES = ["everysec", "always", "no"]
SAMPLED_KEYS = 150
KILLS_BETWEEN_FULL_CHECKS = 50
# The INFO fields that are read just before each kill, and summed over the server's lives.
COUNTED = ["compacted_segments", "cold_tables", "demotions", "merges", "merge_backlog_bytes"]


class Writer:
    def __init__(self, db: int, oracle: Server, prepared: int = PREPARED) -> None:
        """`prepared` is the most transactions that it sends in one life of the server."""
        self.prepared = prepared
        self.db, self.oracle = db, self.connect_to(oracle, db)
        # How many transactions the oracle has, those after them, and how many of these the server has answered.
        self.done = 0
        self.ahead: list[bytes] = []
        self.answered = 0

    @staticmethod
    def connect_to(server: Server, db: int) -> Client:
        client = Client(server.port)
        client.call("SELECT", db)
        return client

    def transaction(self, number: int) -> bytes:
        return workload.transaction(self.db, number)

    def contents(self, client: Client) -> dict[bytes, object]:
        """What is compared after a kill."""
        return workload.contents(client)

    def prepare(self, server: Server) -> threading.Thread:
        numbers = range(self.done + len(self.ahead) + 1, self.done + self.prepared + 1)
        self.ahead += [self.transaction(number) for number in numbers]
        return threading.Thread(target=self.write, args=[self.connect_to(server, self.db)])

    def write(self, client: Client) -> None:
        with contextlib.suppress(OSError), contextlib.closing(client):
            while self.answered < self.prepared:
                workload.send(client, b"".join(self.ahead[self.answered : self.answered + WINDOW]))
                self.answered += WINDOW

    def verify(self, server: Server) -> int:
        """Returns the number of keys."""
        with contextlib.closing(self.connect_to(server, self.db)) as client:
            found = self.contents(client)
            kept = int(client.call("GET", "number").text or 0) - self.done
        assert self.answered <= kept <= self.answered + WINDOW, f"{kept} transactions are in; {self.answered} answered"
        workload.send(self.oracle, b"".join(self.ahead[:kept]))
        expected = self.contents(self.oracle)
        wrong = [key for key in found.keys() | expected.keys() if found.get(key) != expected.get(key)]
        assert not wrong, f"in database {self.db}, these differ: {wrong[:10]}"
        self.done, self.ahead, self.answered = self.done + kept, self.ahead[kept:], 0
        return len(found)


class ColdWriter(Writer):
    """Loads and changes the data set of resting.py."""

    def __init__(self, db: int, oracle: Server, server: Server) -> None:
        super().__init__(db, oracle)
        # The keys that the next check compares, or None for all.
        self.sample: list[bytes] | None = None
        with contextlib.closing(self.connect_to(server, db)) as client:
            for requests in resting.initial_load():
                workload.send(client, requests)
                workload.send(self.oracle, requests)

    def transaction(self, number: int) -> bytes:
        return workload.numbered(number, resting.changes(number))

    def choose_sample(self, chance: random.Random) -> None:
        """Takes every key that was written, or on its way, in the server's last life, and some others."""
        sent = range(self.done + 1, self.done + self.answered + WINDOW + 1)
        numbers = {*map(resting.changed_key, sent), *chance.sample(range(resting.KEYS), SAMPLED_KEYS)}
        self.sample = [resting.key_of(number) for number in sorted(numbers)]

    def contents(self, client: Client) -> dict[bytes, object]:
        if self.sample is None:
            return workload.contents(client)
        return workload.read_keys(client, self.sample) | {b"DBSIZE": client.call("DBSIZE")}


def kill_under_load(server: Server, writers: list[Writer], chance: random.Random) -> dict[str, int]:
    """Returns the COUNTED fields that the server has."""
    threads, goal = [writer.prepare(server) for writer in writers], chance.randrange(PREPARED * 3 // 4)
    for thread in threads:
        thread.start()
    while max(writer.answered for writer in writers) < goal and any(thread.is_alive() for thread in threads):
        time.sleep(0.001)
    info = server.info()
    time.sleep(chance.random() / 500)
    server.stop()
    for thread in threads:
        thread.join()
    return {name: int(info[name]) for name in COUNTED if name in info}


def kill_while_starting(server: Server, chance: random.Random) -> None:
    with subprocess.Popen(server.command(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as starting:
        time.sleep(chance.random() / 30)
        starting.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cold", action="store_true", help="keep several times more data than fits in memory")
    args = parser.parse_args()
    chance = random.Random(args.seed)
    small = ("--segment-size", "64kb", "--maxmemory", "4mb" if args.cold else "2mb")
    with Server("redis-server") as oracle, Server(args.server, *small) as server:
        cold = ColdWriter(1, oracle, server) if args.cold else None
        writers = [Writer(0, oracle, PREPARED // 4), cold] if cold else [Writer(db, oracle) for db in range(WRITERS)]
        keys = early_kills = 0
        # For each field, its sum, and the lives in which it was not 0.
        totals = collections.Counter[str]()
        lives = collections.Counter[str]()
        for kill in range(1, args.kills + 1):
            counts = kill_under_load(server, writers, chance)
            totals.update(counts)
            lives.update(name for name, count in counts.items() if count)
            if chance.random() < 0.1:
                subprocess.run([args.server, "check", str(server.dir)], check=True, stdout=subprocess.DEVNULL)
            if chance.random() < 0.1:
                shutil.rmtree(server.dir / "index")
            if chance.random() < 0.2:
                kill_while_starting(server, chance)
                early_kills += 1
            server.flags = (*small, "--appendfsync", chance.choice(POLICIES))
            server.start()
            if cold and (kill % KILLS_BETWEEN_FULL_CHECKS == 0 or kill == args.kills):
                cold.sample = None
            elif cold:
                cold.choose_sample(chance)
            keys += sum(writer.verify(server) for writer in writers)
            if kill % 100 == 0 or kill == args.kills:
                print(
                    f"{kill} kills under load ({lives['compacted_segments']} with compaction, "
                    f"{totals['compacted_segments']} segments) and "
                    f"{early_kills} during a start; {sum(writer.done for writer in writers):,} transactions; "
                    f"{keys:,} keys compared; nothing lost",
                    flush=True,
                )
        print(
            f"summed over the server's lives: {totals['cold_tables']:,} tables, {totals['demotions']:,} demotions and "
            f"{totals['merges']:,} merges; {lives['merge_backlog_bytes']} kills with a merge backlog"
        )
        if "ERROR" in server.log() or "panicked" in server.log() or not totals["compacted_segments"]:
            sys.exit(f"the server has logged an error, or has never compacted:\n{server.log()[-4000:]}")
        if cold and not totals["cold_tables"]:
            sys.exit("the server has never had a cold table")


if __name__ == "__main__":
    main()
