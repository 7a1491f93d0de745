"""A certificate and a token for a server, in the forms that the server and its clients need."""

import secrets
import ssl
import subprocess
from functools import cached_property
from pathlib import Path
from typing import Self

import grpc

CERTIFICATE_REQUEST = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=soak "
    "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
)


class Access:
    def __init__(self, folder: Path) -> None:
        self.token = secrets.token_hex()
        self._certificate = folder / "cert.pem"
        self._key = folder / "key.pem"
        self._token_file = folder / "token"

    @classmethod
    def create(cls, folder: Path) -> Self:
        """Writes a new self-signed certificate, its key and a token into the folder."""
        access = cls(folder)
        files = ["-out", str(access._certificate), "-keyout", str(access._key)]
        subprocess.run([*CERTIFICATE_REQUEST.split(), *files], check=True, capture_output=True)
        access._token_file.write_text(access.token)
        return access

    def client_table(self) -> str:
        """Returns the configuration of one client, which may do everything."""
        scopes = 'keys = ["*"]\nsubmit = ["*"]\nwork = ["*"]\nadmin = true\n'
        return f'[[clients]]\nname = "soak"\ntoken_file = "{self._token_file}"\n{scopes}'

    def server_flags(self) -> list[str]:
        return [f"--tls-cert={self._certificate}", f"--tls-key={self._key}"]

    def client_flags(self) -> list[str]:
        return [f"--tls-ca={self._certificate}", f"--token={self.token}"]

    @cached_property
    def credentials(self) -> grpc.ChannelCredentials:
        tls = grpc.ssl_channel_credentials(self._certificate.read_bytes())
        token = grpc.access_token_call_credentials(self.token)
        return grpc.composite_channel_credentials(tls, token)

    @cached_property
    def tls_context(self) -> ssl.SSLContext:
        return ssl.create_default_context(cafile=self._certificate)
