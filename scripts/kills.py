#!/usr/bin/env python3
"""Kills the server again and again under load, and compares every key with a Redis that is never killed.

Three writers, each in a database of its own, pipeline numbered transactions. After a kill, every acknowledged one must
be in, and the keys must be just what Redis holds after as many. Segments and memory are so small that compaction,
checkpoints and cold reads go on all the time. Some kills hit the start-up itself, and some starts find no index.
"""

import argparse
import contextlib
import random
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

import workload
from compat.resp import Client
from compat.servers import ROOT, Server

WRITERS, WINDOW, PREPARED = 3, 8, 800
POLICIES = ["everysec", "always", "no"]


class Writer:
    def __init__(self, db: int, oracle: Server) -> None:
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

    def prepare(self, server: Server) -> threading.Thread:
        numbers = range(self.done + len(self.ahead) + 1, self.done + PREPARED + 1)
        self.ahead += [workload.transaction(self.db, number) for number in numbers]
        return threading.Thread(target=self.write, args=[self.connect_to(server, self.db)])

    def write(self, client: Client) -> None:
        with contextlib.suppress(OSError), contextlib.closing(client):
            while self.answered < PREPARED:
                workload.send(client, b"".join(self.ahead[self.answered : self.answered + WINDOW]))
                self.answered += WINDOW

    def verify(self, server: Server) -> int:
        """Returns the number of keys."""
        with contextlib.closing(self.connect_to(server, self.db)) as client:
            found = workload.contents(client)
            kept = int(client.call("GET", "number").text or 0) - self.done
        assert self.answered <= kept <= self.answered + WINDOW, f"{kept} transactions are in; {self.answered} answered"
        workload.send(self.oracle, b"".join(self.ahead[:kept]))
        expected = workload.contents(self.oracle)
        wrong = [key for key in found.keys() | expected.keys() if found.get(key) != expected.get(key)]
        assert not wrong, f"in database {self.db}, these differ: {wrong[:10]}"
        self.done, self.ahead, self.answered = self.done + kept, self.ahead[kept:], 0
        return len(found)


def kill_under_load(server: Server, writers: list[Writer], chance: random.Random) -> int:
    """Returns how many segments the server had compacted."""
    threads, goal = [writer.prepare(server) for writer in writers], chance.randrange(PREPARED * 3 // 4)
    with contextlib.closing(Client(server.port)) as client:
        for thread in threads:
            thread.start()
        while max(writer.answered for writer in writers) < goal and any(thread.is_alive() for thread in threads):
            time.sleep(0.001)
        compacted = int(client.info("compacted_segments"))
    time.sleep(chance.random() / 500)
    server.stop()
    for thread in threads:
        thread.join()
    return compacted


def kill_while_starting(server: Server, chance: random.Random) -> None:
    with subprocess.Popen(server.command(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as starting:
        time.sleep(chance.random() / 30)
        starting.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/release/varvekv"))
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    chance, small = random.Random(args.seed), ("--segment-size", "64kb", "--maxmemory", "2mb")
    with Server("redis-server") as oracle, Server(args.server, *small) as server:
        writers = [Writer(db, oracle) for db in range(WRITERS)]
        keys = compacted = compacting_lives = early_kills = 0
        for kill in range(1, args.kills + 1):
            segments = kill_under_load(server, writers, chance)
            compacted, compacting_lives = compacted + segments, compacting_lives + (segments > 0)
            if chance.random() < 0.1:
                subprocess.run([args.server, "check", str(server.dir)], check=True, stdout=subprocess.DEVNULL)
            if chance.random() < 0.1:
                shutil.rmtree(server.dir / "index")
            if chance.random() < 0.2:
                kill_while_starting(server, chance)
                early_kills += 1
            server.flags = (*small, "--appendfsync", chance.choice(POLICIES))
            server.start()
            keys += sum(writer.verify(server) for writer in writers)
            if kill % 100 == 0 or kill == args.kills:
                print(
                    f"{kill} kills under load ({compacting_lives} with compaction, {compacted} segments) and "
                    f"{early_kills} during a start; {sum(writer.done for writer in writers):,} transactions; "
                    f"{keys:,} keys compared; nothing lost",
                    flush=True,
                )
        if "ERROR" in server.log() or "panicked" in server.log() or not compacted:
            sys.exit(f"the server has logged an error, or has never compacted:\n{server.log()[-4000:]}")


if __name__ == "__main__":
    main()
