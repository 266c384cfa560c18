"""Runs Redis's own command-line tools against varvekv. They must neither fail nor warn."""

import argparse
import subprocess
import sys

from .servers import ROOT, Server

# A command line, its input, and something that it must print.
RUNS = [
    (["redis-cli"], "SET greeting hello\nGET greeting\n", "OK\nhello\n"),
    (["redis-cli", "-3", "CONFIG", "GET", "appendfsync"], "", "appendfsync everysec"),
    (["redis-cli", "--pipe"], "INCR n\r\n" * 1000, "errors: 0, replies: 1000"),
    (["redis-cli", "--scan", "--pattern", "gr*"], "", "greeting"),
    (["redis-benchmark", "-q", "-n", "2000", "-r", "500"], "", "MSET (10 keys)"),
    (["redis-cli", "--bigkeys"], "", "Biggest   list found"),
    (["redis-cli", "--memkeys"], "", "Biggest   hash found"),
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    failed = 0
    with Server(parser.parse_args().server) as server:
        for (tool, *flags), given, expected in RUNS:
            command = [tool, "-h", "127.0.0.1", "-p", str(server.port), *flags]
            run = subprocess.run(command, input=given, capture_output=True, text=True, timeout=300)
            if run.returncode or run.stderr or expected not in run.stdout or "ERR" in run.stdout:
                failed += 1
                print(f"FAILED {' '.join(command)}\n{run.stdout[-2000:]}{run.stderr}")
    print(f"{len(RUNS) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
