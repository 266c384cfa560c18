"""Starts a server on loopback, in a directory of its own. The same flags start Redis and varvekv."""

import contextlib
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

from .resp import Client, Reply

ROOT = Path(__file__).resolve().parents[2]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Server:
    def __init__(
        self,
        binary: str,
        *flags: str,
        before_exec: Callable[[], None] | None = None,
        launcher: Sequence[str] = (),
        config: Path | None = None,
    ) -> None:
        """`launcher` goes in front of the command, as valgrind does.

        For a server with other flags, `binary` is a whole command, in which {port} and {dir} are filled in.
        """
        self.binary, self.flags, self.before_exec, self.launcher = binary, flags, before_exec, launcher
        self.config = [str(config)] if config else []
        self.home = Path(tempfile.mkdtemp(prefix="varvekv-"))
        self.dir = self.home / "data"
        self.dir.mkdir()
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None

    def command(self) -> list[str]:
        if "{port}" in self.binary:
            return [word.format(port=self.port, dir=self.dir) for word in shlex.split(self.binary)]
        place = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", str(self.dir), "--save", ""]
        return [*self.launcher, self.binary, *self.config, *place, *self.flags]

    def start(self, patience: float = 600) -> float:
        """Returns the seconds until the server answered."""
        began = time.monotonic()
        with (self.home / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log, preexec_fn=self.before_exec)
        while self.process.poll() is None and time.monotonic() - began < patience:
            try:
                client = Client(self.port)
            except OSError:
                time.sleep(0.005)
                continue
            reply = client.call("PING")
            client.close()
            if reply.kind == "+" or reply.text.startswith(b"NOAUTH"):
                return time.monotonic() - began
        self.stop()
        raise RuntimeError(f"{self.binary} did not start:\n{self.log()}")

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
            self.process.wait()

    def call(self, *args: bytes | str | int) -> Reply:
        """Runs one command on a connection of its own."""
        with contextlib.closing(Client(self.port)) as client:
            return client.call(*args)

    def info(self) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self.call("INFO").text.decode().splitlines() if ":" in line)

    def log(self) -> str:
        return (self.home / "log").read_text(errors="replace")

    def proc(self, name: str) -> str:
        """A file of the running process under /proc."""
        assert self.process
        return Path(f"/proc/{self.process.pid}/{name}").read_text()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.home, ignore_errors=True)
