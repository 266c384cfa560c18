"""The ways in which a client may reach a server: openly, with a password, and over TLS with a certificate as well."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode

from .servers import Server, free_port

MODES = ["open", "password", "tls"]
PASSWORD = "compat-password"


@dataclass(frozen=True)
class Access:
    port: int
    password: str = ""
    certificates: Path | None = None

    def address(self) -> str:
        return f"{'rediss' if self.certificates else 'redis'}://127.0.0.1:{self.port}"

    def url(self) -> str:
        """As redis-py, Celery and RQ take it."""
        url = self.address().replace("//", f"//:{self.password}@" if self.password else "//") + "/0"
        files = self.files("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
        return f"{url}?{urlencode({**files, 'ssl_cert_reqs': 'required'})}" if files else url

    def files(self, ca: str, cert: str, key: str) -> dict[str, str]:
        """The client's TLS files, under the names that it has for them."""
        names = {ca: "ca.crt", cert: "client.crt", key: "client.key"}
        return {name: str(self.certificates / file) for name, file in names.items()} if self.certificates else {}

    def cli_flags(self) -> list[str]:
        """As redis-cli and redis-benchmark take them."""
        flags = ["-h", "127.0.0.1", "-p", str(self.port)]
        flags += ["-a", self.password] if self.password else []
        flags += ["--tls"] if self.certificates else []
        return flags + [word for pair in self.files("--cacert", "--cert", "--key").items() for word in pair]


def make_certificates(folder: Path) -> None:
    def issue(name: str, *options: str) -> None:
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run([*command, *files, *options], cwd=folder, check=True, capture_output=True)

    issue("ca", "-addext", "keyUsage=keyCertSign")
    leaf = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("server", *leaf, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("client", *leaf)


@contextlib.contextmanager
def serve(binary: str, mode: str) -> Iterator[Access]:
    password = "" if mode == "open" else PASSWORD
    flags = ["--requirepass", password] if password else []
    if mode != "tls":
        with Server(binary, *flags) as server:
            yield Access(server.port, password)
        return
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        make_certificates(folder)
        flags += ["--tls-port", str(port), "--tls-ca-cert-file", f"{folder}/ca.crt"]
        flags += ["--tls-cert-file", f"{folder}/server.crt", "--tls-key-file", f"{folder}/server.key"]
        with Server(binary, *flags):
            yield Access(port, password, folder)
