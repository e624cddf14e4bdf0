"""Tries a cluster's secrets on its daemons, as their rightful holders would use them."""

import asyncio
import http.client
import shutil
import ssl
import tempfile
import time
from contextlib import closing
from urllib.parse import urlsplit

from planaria.coordinator.held_secrets import HeldSecrets
from planaria.coordinator.settings import CoordinatorSettings
from planaria.protocol.messages.node_api import Broker
from planaria.protocol.security import certificates, tokens
from planaria.protocol.transport import mqtt
from planaria.runtime.settings import load_settings, read_values


def secrets_in(home):
    """Of the coordinator that has this home, by name."""
    held = HeldSecrets(load_settings(CoordinatorSettings, home / "coordinator.toml"), home / "coordinator.toml")
    return {
        **{f"{name} token": held.token_of(name) for name in (tokens.ADMIN, tokens.GATEWAY, tokens.NODE)},
        "metrics token": held.keyring.in_use.metrics_token,
        "broker password": held.broker_password,
        "ca": held.authority().certificate,
    }


def accepted_secrets(secrets, home, *, coordinators, nodes, others, brokers):
    """The names of those that some daemon accepts. The homes of all daemons lie beside `home`."""

    def send(url, method, path, token):
        trust = ssl.create_default_context(cafile=home / "ca.crt")
        with closing(http.client.HTTPSConnection(urlsplit(url).netloc, context=trust, timeout=60)) as connection:
            connection.request(
                method, path, b"\x90" if method == "POST" else None, {"Authorization": f"Bearer {token}"}
            )
            return connection.getresponse().status

    def is_served(name):
        return any(send(url, "POST", "/v1/roster", secrets[name]) == 200 for url in coordinators)

    grant = tokens.Signer(secrets["node token"]).grant("read", "any", 0, time.time())
    daemons = [*coordinators, *nodes, *others]
    daemon_homes = [path.parent for path in home.parent.glob("*/*.toml") if f":{_port_in(path)}" in "".join(daemons)]
    verdicts = {
        "admin token": is_served("admin token"),
        "gateway token": is_served("gateway token"),
        "node token": is_served("node token")
        or any(send(url, "POST", "/v1/read-small", grant) == 200 for url in nodes),
        "metrics token": any(send(url, "GET", "/metrics", secrets["metrics token"]) == 200 for url in daemons),
        "broker password": any(logs_in(url, secrets["broker password"], home / "ca.crt") for url in brokers),
        "ca": any(secrets["ca"] in certificates.split((each / "ca.crt").read_text()) for each in daemon_homes),
    }
    return {name for name, is_accepted in verdicts.items() if is_accepted}


def _port_in(settings_file):
    return urlsplit(read_values(settings_file).get("advertise", "")).port


def logs_in(url, password, ca_file):
    async def connect(trusted):
        async with mqtt.connected(Broker(url, "planaria", password), trusted, keepalive_seconds=20):
            return True

    with tempfile.TemporaryDirectory() as directory:  # a context is cached by its file's path
        try:
            return asyncio.run(connect(shutil.copy(ca_file, directory)))
        except mqtt.BrokerRefused:
            return False
