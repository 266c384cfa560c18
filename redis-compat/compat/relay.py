"""Passes a loopback connection on, and cuts it at a chosen byte."""

import contextlib
import socket
import threading
from typing import Self


class Relay:
    def __init__(self, target: int) -> None:
        self.target, self.listener = target, socket.create_server(("127.0.0.1", 0))
        self.port = int(self.listener.getsockname()[1])
        self.bytes_left: int | None = None
        self.cuts = 0

    def cut_after(self, count: int | None) -> None:
        """Counts the bytes that come from the target."""
        self.bytes_left = count

    def accept(self) -> None:
        while True:
            try:
                near, _ = self.listener.accept()
            except OSError:
                return
            threading.Thread(target=self.serve, args=(near,), daemon=True).start()

    def serve(self, near: socket.socket) -> None:
        with near, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as far:
            outward = threading.Thread(target=self.copy, args=(near, far, False), daemon=True)
            outward.start()
            self.copy(far, near, True)
            outward.join()

    def copy(self, source: socket.socket, sink: socket.socket, is_counted: bool) -> None:
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while piece := source.recv(1 << 16):
                left = self.bytes_left if is_counted else None
                sink.sendall(piece[:left])
                if left is not None and left <= len(piece):
                    self.bytes_left, self.cuts = None, self.cuts + 1
                    break
                if left is not None:
                    self.bytes_left = left - len(piece)
        for end in source, sink:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        threading.Thread(target=self.accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
