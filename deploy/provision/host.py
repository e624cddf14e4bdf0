"""A real machine's part in a cluster: the address of each daemon, and the files in its home."""

import ipaddress
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from ...protocol.errors import BadRequest, Conflict
from ...protocol.security.certificates import Authority, check_host, new_key, signing_request
from ...protocol.security.tls import is_loopback
from ...runtime.durable import write_file
from ...runtime.settings import read_values, update_values
from ..local.state import Home

DEFAULT_PORTS = {"coordinator": 7400, "node": 7401, "gateway": 7402, "broker": 8883}


def _with_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class Address:
    """Where a daemon is reached. Others connect to the first host name, and its certificate covers them all."""

    hosts: tuple[str, ...]
    port: int

    @classmethod
    def of(cls, hosts: Sequence[str], port: int) -> "Address":
        if not 0 < port < 65536:
            raise BadRequest(f"{port} is not a port. Choose one from 1 to 65535.")
        return cls(tuple(dict.fromkeys(map(check_host, hosts))), port)

    def url(self, scheme: str = "https") -> str:
        return f"{scheme}://{_with_port(self.hosts[0], self.port)}"

    @property
    def listen(self) -> str:
        """The advertised address, if this machine has it and no alias could lead to another interface.

        Otherwise, as behind a DNS name or a NAT, it is the wildcard address.
        """
        host = "127.0.0.1" if self.hosts[0] == "localhost" else self.hosts[0]
        one_interface = len(self.hosts) == 1 or all(map(is_loopback, self.hosts))
        if not (_is_own_address(host) and one_interface):
            host = "::" if ":" in host else "0.0.0.0"
        return _with_port(host, self.port)


def parse_url_of(role: str, text: str, scheme: str = "https") -> str:
    """A daemon's URL, from that URL, from HOST:PORT, or from a host on which it has the default port."""
    text = text.strip()
    try:
        if _is_ip_address(text):
            return Address.of([text], DEFAULT_PORTS[role]).url(scheme)
        parts = urlsplit(text if "://" in text else f"{scheme}://{text}")
        port = DEFAULT_PORTS[role] if parts.port is None else parts.port
        if parts.scheme in ("http", "https") and parts.path in ("", "/") and not (parts.username or parts.query):
            return Address.of([parts.hostname or ""], port).url(parts.scheme)
    except (ValueError, BadRequest):
        pass
    raise BadRequest(f"{text[:80]!a} is not the address of a {role}. Write HOST, HOST:PORT or https://HOST:PORT.")


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_foreign_address(host: str) -> bool:
    """Whether this is an IP address on which this machine cannot listen."""
    return _is_ip_address(host) and not _is_own_address(host)


def _is_own_address(host: str) -> bool:
    try:
        family = socket.AF_INET6 if ipaddress.ip_address(host).version == 6 else socket.AF_INET
        with socket.socket(family) as probe:
            probe.bind((host, 0))
    except (ValueError, OSError):
        return False
    return True


def address_towards(urls: Sequence[str]) -> str:
    """The address from which this machine would reach a coordinator. Connecting a UDP socket sends nothing."""
    for url in map(urlsplit, urls):
        try:
            family, kind, _, _, peer = socket.getaddrinfo(url.hostname, url.port or 443, type=socket.SOCK_DGRAM)[0]
            with socket.socket(family, kind) as probe:
                probe.connect(peer)
                return str(probe.getsockname()[0])
        except OSError:
            continue
    raise BadRequest(f"This machine has no route to {', '.join(urls)}. Check its network and its DNS.")


@dataclass(frozen=True)
class Host:
    """The files in a machine's PLANARIA_HOME, which serves one cluster and has at most one daemon of each role.

    Settings name the keys and certificates by paths that are relative to the home.
    """

    home: Path

    @property
    def authority_file(self) -> Path:
        return self.home / "ca.crt"

    @property
    def authority_key_file(self) -> Path:
        return self.home / "ca.key"

    def settings_file(self, role: str) -> Path:
        return self.home / f"{role}.toml"

    def certificate_file(self, role: str) -> Path:
        return self.home / f"{role}.crt"

    def key_file(self, role: str) -> Path:
        return self.home / f"{role}.key"

    def settings(self, role: str) -> dict[str, object]:
        return read_values(self.settings_file(role)) if self.settings_file(role).exists() else {}

    def require_no_local_cluster(self) -> None:
        if Home.at(self.home).exists():
            raise Conflict(f"{self.home} holds a local cluster. Set PLANARIA_HOME to another directory.")

    def save_certificate(self, role: str, key: str, certificate: str) -> None:
        write_file(self.key_file(role), key.encode())
        write_file(self.certificate_file(role), certificate.encode())

    def existing_or_new_key(self, role: str) -> str:
        """An existing key is kept, so that it matches both the old certificate and the new one."""
        return self.key_file(role).read_text() if self.key_file(role).exists() else new_key()

    def certify(self, role: str, authority: Authority, hosts: Sequence[str], key: str) -> None:
        """On a machine that has the CA's key."""
        self.save_certificate(role, key, authority.certify(signing_request(key), role, hosts))

    def listens_on_lost_address(self, role: str) -> bool:
        """Whether the daemon is set to listen on an address that this machine no longer has."""
        return is_foreign_address(str(self.settings(role).get("listen", "")).rpartition(":")[0].strip("[]"))

    def save_daemon(self, role: str, address: Address, values: Mapping[str, object]) -> Path:
        """Update a daemon's settings file. `listen` stays as the user has it, unless it no longer fits."""
        updates = dict(values)
        if self.settings(role).get("advertise") != address.url() or self.listens_on_lost_address(role):
            updates["listen"] = address.listen
            updates["advertise"] = address.url()
        updates["ca_file"] = self.authority_file.name
        updates["cert_file"] = self.certificate_file(role).name
        updates["key_file"] = self.key_file(role).name
        update_values(self.settings_file(role), updates)
        return self.settings_file(role)
