"""Runs Redis's own command-line tools against varvekv. They must neither fail nor warn."""

import re
import subprocess
import sys

from .access import Access
from .checks import PATIENCE, eventually, main, running

# A command line, its input, and a pattern for something that it must print.
RUNS = [
    (["redis-cli"], "SET greeting hello\nGET greeting\n", "OK\nhello\n"),
    (["redis-cli", "-3", "CONFIG", "GET", "appendfsync"], "", "appendfsync everysec"),
    (["redis-cli", "--pipe"], "INCR n\r\n" * 1000, "errors: 0, replies: 1000"),
    (["redis-cli", "--scan", "--pattern", "gr*"], "", "greeting"),
    (["redis-benchmark", "-q", "-n", "500", "-c", "5", "-r", "500"], "", r"MSET \(10 keys\)"),
    (["redis-cli", "--bigkeys"], "", "Biggest   list found"),
    (["redis-cli", "--memkeys"], "", "Biggest   hash found"),
    (["redis-cli", "--latency", "-i", "0.2"], "", r"^\d+ \d+ [\d.]+ [1-9]\d*$"),
    (["redis-cli"], "help hset\n", "HSET.*key field value"),
]


def command(tool: str, access: Access, *flags: str) -> list[str]:
    return [tool, *access.cli_flags(), *(["--no-auth-warning"] if tool == "redis-cli" else []), *flags]


def check_runs(access: Access) -> None:
    for (tool, *flags), given, expected in RUNS:
        line = command(tool, access, *flags)
        run = subprocess.run(line, input=given, capture_output=True, text=True, timeout=PATIENCE)
        is_clean = not (run.returncode or run.stderr or "ERR" in run.stdout)
        assert is_clean and re.search(expected, run.stdout, re.M), f"{line}\n{run.stdout[-2000:]}{run.stderr}"


def check_stat(access: Access) -> None:
    """A field that INFO lacks would show as a huge negative number."""
    row = r"^\d+ +[\d.]+[BKMG] +[1-9]\d* +\d+ +\d+ \(\+\d+\) +[1-9]\d* *$"
    with running(["stdbuf", "-oL", *command("redis-cli", access, "--stat", "-i", "0.1")]) as output:
        eventually("two rows", lambda: output().count("\n") >= 4)
        assert len(re.findall(row, output(), re.M)) >= 2


if __name__ == "__main__":
    sys.exit(main(__doc__, {"runs": check_runs, "stat": check_stat}))
