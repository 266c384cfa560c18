"""Has three of Redis's Sentinels watch a primary and two replicas, and kills the primary while a client writes.

No write that WAIT has confirmed on both replicas may be lost, and the old primary must come back as a replica.
"""

import argparse
import contextlib
import sys
import threading
from collections.abc import Sequence

from .checks import eventually
from .normalize import pairs
from .resp import Client, Reply, words
from .servers import ROOT, Server

NAME = "varve"
SETTINGS = {"down-after-milliseconds": 2000, "failover-timeout": 10_000, "parallel-syncs": 2}


def with_file(server: Server, *lines: str) -> Server:
    """Sentinel has the servers rewrite their files, and rewrites its own."""
    path = server.home / "server.conf"
    path.write_text("".join(f"{line}\n" for line in lines))
    server.config = [str(path)]
    return server


def make_sentinel(binary: str, primary: Server) -> Server:
    lines = [f"sentinel {name} {NAME} {value}" for name, value in SETTINGS.items()]
    return with_file(Server(binary), f"sentinel monitor {NAME} 127.0.0.1 {primary.port} 2", *lines)


def fields(reply: Reply) -> dict[bytes, bytes]:
    return {name.text: value.text for name, value in pairs(reply)}


def knows_all(sentinel: Server, primary: Server) -> bool:
    seen = fields(sentinel.call("SENTINEL", "MASTER", NAME))
    replicas = [fields(replica) for replica in sentinel.call("SENTINEL", "REPLICAS", NAME).items]
    are_well = [(replica[b"flags"], replica[b"master-link-status"]) for replica in replicas] == [(b"slave", b"ok")] * 2
    return are_well and seen[b"num-other-sentinels"] == b"2" and seen[b"runid"].decode() == primary.info()["run_id"]


def follows(replica: Server, primary: Server) -> bool:
    role = replica.call("ROLE").texts()
    return role[:4] == words("slave", "127.0.0.1", primary.port, "connected")


def write_until_cut_off(primary: Server, confirmed: list[bytes]) -> None:
    with contextlib.suppress(OSError), contextlib.closing(Client(primary.port)) as client:
        for number in range(10**7):
            job = b"%d %d" % (primary.port, number)
            if client.pipeline([words("RPUSH", "jobs", job), words("WAIT", 2, 5000)])[1].text == b"2":
                confirmed.append(job)


def fail_over(primary: Server, replicas: Sequence[Server], sentinels: Sequence[Server]) -> None:
    eventually("the Sentinels meet", lambda: all(knows_all(sentinel, primary) for sentinel in sentinels))
    confirmed: list[bytes] = []
    writer = threading.Thread(target=write_until_cut_off, args=(primary, confirmed), daemon=True)
    writer.start()
    eventually("some writes", lambda: len(confirmed) > 300)
    primary.stop()
    writer.join()

    def named() -> set[int]:
        return {int(it.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME).items[1].text) for it in sentinels}

    eventually("a promotion", lambda: len(ports := named()) == 1 and primary.port not in ports)
    promoted, other = sorted(replicas, key=lambda replica: replica.port not in named())
    eventually("the other replica follows", lambda: follows(other, promoted))
    jobs = promoted.call("LRANGE", "jobs", 0, -1).texts()
    assert not set(confirmed) - set(jobs), "a confirmed write is lost"
    assert promoted.info()["sync_full"] == "0", "the other replica should have gone on where it was"

    primary.start()
    eventually("the old primary follows", lambda: follows(primary, promoted))
    with contextlib.closing(Client(promoted.port)) as client:
        assert client.pipeline([words("RPUSH", "jobs", "last"), words("WAIT", 2, 60_000)])[1].text == b"2"
    for server in primary, other:
        assert server.call("LRANGE", "jobs", 0, -1).texts() == [*jobs, b"last"]
    # The roles are in the files, and so outlast a restart.
    for server in primary, promoted:
        server.stop()
        server.start()
    assert promoted.info()["role"] == "master" and primary.info()["master_port"] == str(promoted.port)
    print(f"{len(confirmed)} confirmed writes have outlived the failover")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--sentinel", default="redis-sentinel")
    args = parser.parse_args()
    with contextlib.ExitStack() as stack:
        primary = stack.enter_context(with_file(Server(args.server)))
        line = f"replicaof 127.0.0.1 {primary.port}"
        replicas = [stack.enter_context(with_file(Server(args.server), line)) for _ in range(2)]
        eventually("the replicas follow", lambda: all(follows(replica, primary) for replica in replicas))
        sentinels = [stack.enter_context(make_sentinel(args.sentinel, primary)) for _ in range(3)]
        try:
            fail_over(primary, replicas, sentinels)
        except BaseException:
            print("\n".join(server.log()[-3000:] for server in [primary, *replicas, *sentinels]))
            raise
    return 0


if __name__ == "__main__":
    sys.exit(main())
