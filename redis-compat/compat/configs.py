"""Starts varvekv with whole configuration files, such as the redis.conf that a distribution ships."""

import argparse
from pathlib import Path

from .resp import Client
from .servers import ROOT, Server

# So that nothing outside the temporary directory is touched.
OVERRIDES = ["--daemonize", "no", "--logfile", "", "--pidfile", "", "--unixsocket", ""]


def check(binary: str, file: Path) -> None:
    with Server(binary, *OVERRIDES, config=file.resolve()) as server:
        client = Client(server.port)
        assert client.call("SET", "key", "value").text == b"OK"
        assert client.info("config_file") == str(file.resolve())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("files", nargs="+", type=Path)
    args = parser.parse_args()
    for file in args.files:
        check(args.server, file)
    print(f"{len(args.files)} passed, 0 failed")


if __name__ == "__main__":
    main()
