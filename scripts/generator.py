"""Builds and runs the load generator, load.rs, and measures what a run costs the server."""

import concurrent.futures
import functools
import json
import subprocess
from pathlib import Path
from typing import Literal, NamedTuple

from compat.servers import ROOT, Server
from measuring import figure, memory

# The length of {key} and of {number} in a command.
KEY_DIGITS = 16
# More requests than any run has time for.
UNLIMITED = 10**12


class Measurement(NamedTuple):
    requests: int
    rate: float
    last_quarter_rate: float
    # For a whole pipeline.
    longest_ms: float
    # The total length of the replies that are arrays.
    array_elements: int
    # Disk bytes for each request.
    read: float
    written: float
    # The most bytes that the server had allocated, sampled ten times a second.
    peak_memory: int


@functools.cache
def binary() -> Path:
    path = ROOT / "target/scripts/load"
    source = ROOT / "scripts/load.rs"
    if not path.exists() or path.stat().st_mtime < source.stat().st_mtime:
        path.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(["rustc", "-O", "--edition=2024", "-o", path, source], check=True)
    return path


class Workload(NamedTuple):
    """Each field is a flag of load.rs, whose usage text describes them."""

    keys: int
    requests: int
    seconds: int
    order: Literal["sequential", "uniform", "zipf"] = "sequential"
    connections: int = 4
    depth: int = 200
    values: Literal["random", "json"] = "random"
    value_size: int = 16
    version: int = 0
    oldest_version: int = 0
    absent: bool = False

    def run(self, server: Server, *commands: str) -> Measurement:
        """Raises an exception if a reply is an error, or if a GET finds anything but what it should."""
        line = [str(binary()), "--port", str(server.port)]
        for name, value in self._asdict().items():
            line += ["--" + name.replace("_", "-"), str(value).lower()]
        read = figure(server, "io", "read_bytes")
        written = figure(server, "io", "write_bytes")
        peak = 0
        with concurrent.futures.ThreadPoolExecutor() as pool:
            job = pool.submit(subprocess.check_output, [*line, *commands])
            while not concurrent.futures.wait([job], timeout=0.1).done:
                peak = max(peak, memory(server))
        report = json.loads(job.result())
        return Measurement(
            **report,
            read=(figure(server, "io", "read_bytes") - read) / report["requests"],
            written=(figure(server, "io", "write_bytes") - written) / report["requests"],
            peak_memory=max(peak, memory(server)),
        )
