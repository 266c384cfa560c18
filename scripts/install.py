#!/usr/bin/env python3
"""Checks that `cargo install` gives a working server, from the packaged crate and from the repository's git URL.

Both are built outside the checkout, from what is committed. The sources are deleted before the server is run.
"""

import argparse
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "redis-compat"))

from compat.resp import Client
from compat.servers import ROOT, Server


def run(*command: str | Path, cwd: Path) -> None:
    subprocess.run(command, cwd=cwd, check=True)


def from_crate(clone: Path) -> list[str | Path]:
    run("cargo", "package", "--quiet", "--locked", "--no-verify", "--target-dir", "target", cwd=clone)
    (crate,) = (clone / "target/package").glob("varvekv-*.crate")
    with tarfile.open(crate) as archive:
        archive.extractall(clone.parent, filter="data")
    return ["--path", clone.parent / crate.stem]


def from_git(clone: Path) -> list[str | Path]:
    return ["--git", clone.as_uri(), "varvekv"]


def check_server(binary: Path) -> None:
    run(binary, "--version", cwd=binary.parent)
    with Server(str(binary)) as server:
        assert Client(server.port).call("EVAL", "return redis.call('SET', 'greeting', 'hello')", 0).text == b"OK"
        server.stop()
        server.start()
        assert Client(server.port).call("GET", "greeting").text == b"hello"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--debug", action="store_true", help="build with the dev profile, which is quicker")
    profile = ["--debug"] if parser.parse_args().debug else []
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        for source in (from_crate, from_git):
            sources, root = home / "sources", home / source.__name__
            run("git", "clone", "--quiet", ROOT, sources / "clone", cwd=home)
            # Without --locked, as most people type it, Cargo takes the newest dependencies.
            places: list[str | Path] = ["--root", root, "--target-dir", home / "target"]
            run("cargo", "install", "--quiet", *profile, *places, *source(sources / "clone"), cwd=home)
            shutil.rmtree(sources)
            check_server(root / "bin/varvekv")
    print("2 passed, 0 failed")


if __name__ == "__main__":
    main()
