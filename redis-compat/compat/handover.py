"""Moves a live primary from Redis to varvekv and back with FAILOVER, over TLS, with a password and under writes."""

import argparse
import contextlib
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .access import PASSWORD, make_certificates
from .checks import eventually
from .resp import Client
from .servers import ROOT, Server, free_port


def secure(binary: str, folder: Path, port: int) -> Server:
    """The plain port is for this check's own connections."""
    flags = ["--tls-port", str(port), "--tls-replication", "yes", "--tls-ca-cert-file", f"{folder}/ca.crt"]
    for prefix, name in ("tls", "server"), ("tls-client", "client"):
        flags += [f"--{prefix}-cert-file", f"{folder}/{name}.crt", f"--{prefix}-key-file", f"{folder}/{name}.key"]
    flags += ["--requirepass", PASSWORD, "--masterauth", PASSWORD, "--repl-diskless-sync-delay", "0"]
    return Server(binary, *flags)


def log_in(server: Server) -> Client:
    client = Client(server.port)
    client.call("AUTH", PASSWORD)
    return client


def count_until_refused(server: Server) -> bytes:
    with contextlib.closing(log_in(server)) as client:
        last = b""
        while (reply := client.call("INCR", "count")).kind == ":":
            last = reply.text
    assert reply.text.startswith(b"READONLY"), reply
    return last


def hand_over(old: Server, new: Server) -> None:
    leader, follower = log_in(old), log_in(new)
    eventually("the link", lambda: ",state=online," in leader.call("INFO", "replication").text.decode())
    before = leader.call("GET", "count")
    with ThreadPoolExecutor() as pool:
        counting = pool.submit(count_until_refused, old)
        eventually("some writes", lambda: follower.call("GET", "count").text not in (b"", before.text))
        assert leader.call("FAILOVER").text == b"OK"
        last = counting.result()
    eventually("the old primary follows", lambda: leader.info("master_link_status") == "up")
    assert (follower.info("role"), follower.call("GET", "count").text) == ("master", last)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--peer", default="redis-server", help="it must have been built with TLS")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        make_certificates(folder)
        with secure(args.peer, folder, port) as redis, secure(args.server, folder, free_port()) as ours:
            log_in(ours).call("REPLICAOF", "127.0.0.1", port)
            hand_over(redis, ours)
            hand_over(ours, redis)
            assert [log_in(server).info("sync_full") for server in (redis, ours)] == ["1", "0"]
    print("the role has gone to varvekv and back, with one full sync and no write lost")
    return 0


if __name__ == "__main__":
    sys.exit(main())
