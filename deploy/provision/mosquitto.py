"""Mosquitto's configuration, password file and access rules for one broker."""

import base64
import getpass
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from string import Template
from urllib.parse import urlsplit

from ...protocol.errors import BadRequest
from ...protocol.transport import mqtt
from ...runtime.durable import write_file
from .host import Address, Host

_DIRECTORY = "mosquitto"
# These are Mosquitto's own parameters. The password is 160 random bits, so more iterations would add nothing.
_HASH_ITERATIONS = 101
_SALT_BYTES = 12


def write_config(host: Host, address: Address, cluster: str, *, username: str, password: str) -> Path:
    """Write the three files, and return the one to start Mosquitto with. That one is written last."""
    directory = host.home / _DIRECTORY
    if not (username + str(directory)).isprintable() or ":" in username or not (username and password):
        raise BadRequest("Mosquitto needs a password, and a user name and a directory that are plain lines of text.")
    interface, _, port = address.listen.rpartition(":")
    values = {
        "listener": port if interface in ("0.0.0.0", "[::]") else f"{port} {interface.strip('[]')}",
        "certificate": host.certificate_file("broker"),
        "key": host.key_file("broker"),
        "passwords": directory / "passwords",
        "access": directory / "access.conf",
        "user": getpass.getuser(),
        "username": username,
        "presence": mqtt.presence_topic(cluster),
        "recall": mqtt.recall_topic(cluster, "+"),
        "data": mqtt.data_topic(cluster, "+"),
        "control": mqtt.control_topic(cluster, "+"),
    }
    write_file(directory / "passwords", f"{username}:{_hash_password(password)}\n".encode())
    for name in ("access.conf", "mosquitto.conf"):
        template = Template((Path(__file__).parents[1] / "mosquitto" / name).read_text())
        write_file(directory / name, template.substitute(values).encode())
    return directory / "mosquitto.conf"


def configured_port(host: Host) -> int | None:
    """The port in the configuration that was written before, if there is one."""
    path = host.home / _DIRECTORY / "mosquitto.conf"
    match = re.search(r"(?m)^listener +(\d+)", path.read_text()) if path.exists() else None
    return int(match[1]) if match else None


def moved_urls(urls: Sequence[str], old_host: str | None, port: int | None, machine: Address) -> list[str]:
    """The brokers' URLs, after the machine with the Mosquitto on this port has moved from `old_host`."""

    def moved(url: str) -> str:
        parts = urlsplit(url)
        if port is None or (parts.hostname, parts.port or mqtt.PORTS.get(parts.scheme)) != (old_host, port):
            return url
        return Address(machine.hosts, port).url(parts.scheme) + (f"?{parts.query}" if parts.query else "")

    return list(map(moved, urls))


def _hash_password(password: str) -> str:
    salt = os.urandom(_SALT_BYTES)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ITERATIONS)
    return f"$7${_HASH_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
