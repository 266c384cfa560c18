"""Runs Redis's own command-line tools against varvekv. They must neither fail nor warn."""

import re
import subprocess
import sys
import tempfile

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


def check_syncs(access: Access) -> None:
    def run(*line: str) -> str:
        return subprocess.run(line, check=True, capture_output=True, text=True, timeout=PATIENCE).stdout

    def cli(*flags: str) -> str:
        return run(*command("redis-cli", access, *flags))

    cli("SET", "greeting", "hello")
    with tempfile.TemporaryDirectory() as folder:
        for flag, keys in ("--rdb", int(cli("DBSIZE"))), ("--functions-rdb", 0):
            cli(flag, f"{folder}/dump.rdb")
            assert f"] {keys} keys read" in run("redis-check-rdb", f"{folder}/dump.rdb")
    with running(["stdbuf", "-oL", *command("redis-cli", access, "--replica")]) as output:
        eventually("the sync", lambda: "Logging commands" in output())
        cli("INCRBYFLOAT", "price", "1.5")
        eventually("the write", lambda: '"SET","price","1.5","KEEPTTL"' in output())


if __name__ == "__main__":
    sys.exit(main(__doc__, {"runs": check_runs, "stat": check_stat, "syncs": check_syncs}))
