"""Runs the shell recipes of the docs as they stand, each in an empty directory. They use fixed ports on loopback."""

import argparse
import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from .checks import PATIENCE, eventually
from .servers import ROOT

PORTS = [6379, 7000, 7001, 7002, 7010, 22121, 22222, 26379, 26380, 26381]
LIVE_REDIS = """redis-server --bind 127.0.0.1 --port 6379 --repl-diskless-sync-delay 0 &
until redis-cli SET greeting hello 2>&1 | grep OK; do sleep 0.1; done
redis-cli SAVE && gzip --keep dump.rdb
"""
# A line of redis-cli's, of the shell's or of a tool's that says that a step has failed.
FAILURE = re.compile(r"^(ERR|Could not connect|varvekv:|errors: [1-9])|command not found", re.MULTILINE)


class Recipe(NamedTuple):
    page: str
    headings: tuple[str, ...]
    # What the reader is supposed to have, and what must be true afterwards.
    before: str
    after: str


def prints(command: str, expected: str) -> str:
    return f'[ "$({command})" = "{expected}" ]'


RECIPES = [
    Recipe("README.md", ("varvekv",), "cargo() { :; }", prints("redis-cli GET greeting", "hello")),
    Recipe("docs/backups.md", ("Backups", "The tools"), "", prints("redis-cli GET user:17", "Ada")),
    Recipe(
        "docs/migration.md",
        ("From Redis",),
        LIVE_REDIS,
        prints("redis-cli -p 7000 GET greeting", "hello") + " && varvekv check imported && varvekv check unpacked",
    ),
    Recipe("docs/replication.md", ("A primary and a replica",), "", "grep '^replicaof 127.0.0.1 7000' b.conf"),
    Recipe(
        "docs/replication.md",
        ("Moving from a live Redis, and back",),
        LIVE_REDIS,
        prints("redis-cli -p 7000 APPEND greeting s", "6"),
    ),
    Recipe(
        "docs/replication.md",
        ("Sentinel",),
        "",
        "redis-cli -p 7000 SHUTDOWN\nuntil grep '^replicaof 127.0.0.1 700[12]' server-700[12].conf; do sleep 0.2; done",
    ),
    Recipe("docs/replication.md", ("Sharding",), "", prints("redis-cli -p 22121 GET pear", "2")),
]
# These are forms of a command line, need root, or take many minutes.
NOT_RUN = {
    ("docs/configuration.md", "Configuration"),
    ("docs/configuration.md", "TLS"),
    ("docs/configuration.md", "systemd"),
    ("docs/performance.md", "Method"),
}


def shell_blocks() -> dict[tuple[str, str], str]:
    """The shell code under each heading of each page."""
    blocks: dict[tuple[str, str], str] = {}
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        heading = ""
        for found in re.finditer(r"^#+ ([^\n]*)|^```(\w*)\n(.*?)^```", path.read_text(), re.MULTILINE | re.DOTALL):
            heading = found[1] or heading
            if found[2] == "sh":
                place = (str(path.relative_to(ROOT)), heading)
                blocks[place] = blocks.get(place, "") + found[3]
    return blocks


def is_in_use(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return True
    return False


def run(script: str, server: Path) -> str | None:
    """Returns the output if the script has failed."""
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile("w+", errors="replace") as output:
        (Path(home) / "bin").mkdir()
        (Path(home) / "bin/varvekv").symlink_to(server.resolve())
        (Path(home) / "work").mkdir()
        env = os.environ | {"PATH": f"{home}/bin:{os.environ['PATH']}"}
        shell = subprocess.Popen(
            ["bash", "-c", script], cwd=f"{home}/work", env=env, stdout=output, stderr=output, start_new_session=True
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(PATIENCE)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
        has_succeeded = shell.wait() == 0
        eventually("the servers end", lambda: not any(map(is_in_use, PORTS)))
        output.seek(0)
        text = output.read()
    return None if has_succeeded and not FAILURE.search(text) else text


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", type=Path, default=ROOT / "target/debug/varvekv")
    args = parser.parse_args()
    if taken := [port for port in PORTS if is_in_use(port)]:
        sys.exit(f"the recipes would send commands to whatever listens on the ports {taken}")
    blocks = shell_blocks()
    known = {(recipe.page, heading) for recipe in RECIPES for heading in recipe.headings} | NOT_RUN
    assert known == set(blocks), f"these recipes are new or gone: {known ^ set(blocks)}"
    failed = 0
    for recipe in RECIPES:
        steps = [blocks[recipe.page, heading] for heading in recipe.headings]
        if (output := run("\n".join([recipe.before, *steps, recipe.after]), args.server)) is not None:
            failed += 1
            print(f"FAILED {recipe.page}: {recipe.headings[0]}\n{output[-4000:]}")
    print(f"{len(RECIPES) - failed} recipes passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
