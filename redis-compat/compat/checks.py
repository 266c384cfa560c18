"""Runs named checks against a server in each mode of access."""

import argparse
import contextlib
import subprocess
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence

from .access import MODES, Access, serve
from .servers import ROOT

# Only there to end a check that would hang.
PATIENCE = 120


def eventually(what: str, is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_done():
        assert time.monotonic() < deadline, f"never happened: {what}"
        time.sleep(0.05)


@contextlib.contextmanager
def running(command: Sequence[str], env: Mapping[str, str] | None = None) -> Iterator[Callable[[], str]]:
    """Runs a program for the length of a block, and gives a function that returns its output so far."""
    with tempfile.NamedTemporaryFile() as file:

        def output() -> str:
            with open(file.name, errors="replace") as text:
                return text.read()

        process = subprocess.Popen(command, env=env, cwd=ROOT / "redis-compat", stdout=file, stderr=file)
        try:
            yield output
        except BaseException:
            print(output()[-4000:])
            raise
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE)
            process.kill()


def main(description: str | None, checks: Mapping[str, Callable[[Access], None]]) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--server", default=str(ROOT / "target/debug/varvekv"))
    parser.add_argument("--mode", action="append", choices=MODES, help="by default, all")
    parser.add_argument("--check", action="append", choices=checks, help="by default, all")
    args = parser.parse_args()
    passed = failed = 0
    for mode in args.mode or MODES:
        with serve(args.server, mode) as access:
            for name in args.check or checks:
                try:
                    checks[name](access)
                    passed += 1
                except Exception:
                    failed += 1
                    print(f"FAILED {name} ({mode})\n{traceback.format_exc()}")
    print(f"{passed} passed, {failed} failed")
    return int(failed > 0)
