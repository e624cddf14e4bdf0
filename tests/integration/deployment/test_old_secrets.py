"""After a change of every secret, running daemons refuse an embedded broker's old password and the old CA."""

import asyncio
import json
import shutil
import socket
import ssl
import time
from contextlib import ExitStack

import pytest
from integration.deployment.secret_checks import logs_in, secrets_in
from integration.deployment.test_secrets import Machines
from planaria.node.storage.data_dir import DataDir
from planaria.protocol.messages.node_api import START_BROKER
from planaria.protocol.messages.route import Empty
from planaria.protocol.security.tokens import Signer
from planaria.protocol.transport.http_client import Http
from planaria.protocol.transport.mqtt import embedded_broker
from planaria.runtime.settings import read_values
from support.harness import until

pytestmark = pytest.mark.soak


def start_embedded_broker(machines, name):
    """As the coordinator does for a round. Returns its URL."""
    data_dir = DataDir(machines.directory / name / read_values(machines.directory / name / "node.toml")["data_dir"])
    identity = json.loads(data_dir.identity_file.read_text())["identity"]
    grant = Signer(secrets_in(machines.home)["node token"]).grant("manage", identity, 0, time.time())

    async def call():
        http = Http(str(machines.home / "ca.crt"))
        try:
            return await http.call(machines.url(name), grant, START_BROKER, Empty())
        finally:
            await http.close()

    started = asyncio.run(call())
    assert not started.failure
    return started.url


def is_trusted(port, home):
    """Whether the next daemon that calls this port sends a request to a server with this home's certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(home / "node.crt", home / "node.key")
    with socket.create_server(("127.0.0.1", port)) as server:
        server.settimeout(60)
        connection, _ = server.accept()
        connection.settimeout(60)
        try:
            with context.wrap_socket(connection, server_side=True) as secured:
                return bool(secured.recv(1))
        except (ssl.SSLError, ConnectionError):
            return False


def test_an_embedded_brokers_old_password_and_a_certificate_of_the_old_ca_are_refused(tmp_path):
    with ExitStack() as stack:
        machines = Machines(tmp_path, stack)

        def is_let_in(url, node_token):
            return logs_in(url, embedded_broker(url, node_token).password, machines.home / "ca.crt")

        old_token = secrets_in(machines.home)["node token"]
        assert is_let_in(start_embedded_broker(machines, "one"), old_token)
        (tmp_path / "old").mkdir()
        for file_name in ("node.crt", "node.key"):
            shutil.copy(tmp_path / "four" / file_name, tmp_path / "old")

        machines.cli("secret", "rotate", "all", "--no-wait")
        machines.update_broker()
        machines.cli("secret", "rotate")

        url = start_embedded_broker(machines, "one")
        assert is_let_in(url, secrets_in(machines.home)["node token"])
        assert not is_let_in(url, old_token)

        machines.kill("four")
        until(lambda: is_trusted(machines.ports["four"], tmp_path / "four"), "a call to the present certificate")
        assert not is_trusted(machines.ports["four"], tmp_path / "old")
