"""Changes of secrets, revocations and certificates, by the commands, with TLS on loopback.

The tests share one cluster, and each leaves it serving.
"""

import asyncio
import json
import os
import shutil
import signal
import socket
import ssl
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
from integration.deployment.s3 import client_of
from integration.deployment.scenarios import await_further_write, contents, writing
from integration.deployment.secret_checks import accepted_secrets, secrets_in
from planaria.client import Client
from planaria.client.session import connected
from planaria.protocol.messages import client_api
from planaria.protocol.security import certificates
from planaria.runtime.settings import read_values, update_values
from support.harness import PLANARIA, free_port, planaria, popen, until
from support.servers import listens
from support.system import require

NODES = ("one", "two", "three", "four")


def role_of(name):
    return "node" if name in NODES else name.replace("standby", "coordinator")


class Machines:
    """A coordinator with a Mosquitto beside it, a standby, a gateway, and four nodes. Each has its own home."""

    def __init__(self, directory, stack):
        self.directory = directory
        self.home = directory / "coordinator"
        self.ports = {name: free_port() for name in ("coordinator", "broker", "gateway", "standby", *NODES)}
        while len(set(self.ports.values())) < len(self.ports):
            self.ports = {name: free_port() for name in self.ports}
        self.running = {}
        stack.callback(self.stop_all)
        self.cli(
            "init", "--host", "localhost", "--port", self.ports["coordinator"], "--broker-port", self.ports["broker"]
        )
        self.start("coordinator", "broker")
        for name in (*NODES, "gateway", "standby"):
            self.join(name)
        self.start(*NODES, "gateway", "standby")
        until(lambda: len(self.json("secret", "ls")["daemons"]) == 7 and self.nodes_up() == set(NODES), "the daemons")
        self.cli("bucket", "create", "default", "--code", "1+2", "--point", "rs")

    def cli(self, *arguments, **options):
        return planaria(self.home, *arguments, **options)

    def json(self, *arguments, **options):
        return json.loads(self.cli(*arguments, "--json", **options).stdout)

    def url(self, name):
        return f"https://localhost:{self.ports[name]}"

    def join(self, name):
        role = role_of(name)
        options = ["--host", "localhost", "--port", self.ports[name], *(["--name", name] if name in NODES else [])]
        options += ["--standby"] if name == "standby" else []
        home = self.home if name == "broker" else self.directory / name
        planaria(home, "join", *options, input=self.cli("coordinator", "invite", role).stdout)
        if name in NODES:
            update_values(home / "node.toml", {"machine": name})

    def start(self, *names):
        for name in names:
            command = [*PLANARIA, role_of(name), "run"]
            if name == "broker":
                command = [require("mosquitto"), "-c", str(self.home / "mosquitto" / "mosquitto.conf")]
            with (self.directory / f"{name}.log").open("ab") as log:
                environment = {**os.environ, "PLANARIA_HOME": str(self.directory / name)}
                self.running[name] = popen(command, stdout=log, stderr=log, env=environment)
        until(lambda: all(listens(self.ports[name]) for name in names), f"{names} to listen")

    def kill(self, name):
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def stop_all(self):
        for name in list(self.running):
            self.kill(name)
        assert not [log for log in self.directory.glob("*.log") if "Traceback" in log.read_text()]

    def status(self):
        return self.json("status", code=None)

    def nodes_up(self):
        return {node["name"] for node in self.status()["nodes"] if node["state"] == "up"}

    def await_note(self, text):
        until(lambda: any(text in note for note in self.status()["notes"]), f"the note {text!r}")

    def update_broker(self):
        """As `status` asks."""
        self.await_note("waits for the broker at")
        self.join("broker")
        self.running["broker"].send_signal(signal.SIGHUP)

    def accepted(self, secrets, nodes):
        urls = {"coordinators": [self.url("coordinator")], "nodes": list(map(self.url, nodes))}
        brokers = [f"mqtts://localhost:{self.ports['broker']}"]
        return accepted_secrets(
            secrets, self.home, **urls, others=[self.url("gateway"), self.url("standby")], brokers=brokers
        )

    def call(self, route, request):
        async def within():
            async with connected(self.home) as session:
                return await session.call(route, request)

        return asyncio.run(within())


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    with ExitStack() as stack:
        yield Machines(tmp_path_factory.mktemp("secrets"), stack)


def test_join_tokens_are_listed_and_revoked(machines, tmp_path):
    def listed():
        return {token["id"]: token["role"] for token in machines.json("token", "ls")["tokens"]}

    def refusal(token):
        return planaria(tmp_path, "join", "--name", "late", input=token, code=1).stderr

    before = listed()
    assert sorted(before.values()) == ["coordinator", "gateway", "metrics", *["node"] * 5]
    first = machines.cli("coordinator", "invite").stdout
    (first_id,) = listed().keys() - before.keys()
    second, third = (machines.cli("coordinator", "invite").stdout for _ in range(2))
    machines.cli("token", "revoke", first_id)
    machines.cli("token", "revoke", "-", input=second)
    assert len(listed()) == len(before) + 1 and "was revoked" in refusal(first) and "was revoked" in refusal(second)
    assert "token ls" in machines.cli("token", "revoke", "0" * 12, code=3).stderr
    machines.cli("token", "revoke", "--all")
    assert listed() == {"metrics": "metrics"} and "revoked" in refusal(third)


def test_every_secret_changes_under_load_while_a_node_is_away(machines, tmp_path):
    key = machines.json("key", "create", "user")
    planaria(tmp_path / "user", "join", key["token"])
    pinned_authority = shutil.copy(machines.home / "ca.crt", tmp_path)
    s3 = client_of(machines.url("gateway"), key, pinned_authority)
    old = secrets_in(machines.home)
    assert machines.accepted(old, NODES) == set(old)
    machines.kill("four")
    earlier_put = machines.call(client_api.BEGIN, client_api.Begin("default", "slow"))

    with Client(tmp_path / "user") as user, Client(machines.home) as admin:

        def put(address, data):
            user.put(address, data)
            assert admin.get(address) == data
            assert s3.get_object(Bucket="default", Key=address.partition("/")[2])["Body"].read() == data

        with writing(put) as written:
            await_further_write(written)
            assert not machines.json("secret", "rotate", "all", "--no-wait")["done"]
            machines.await_note("that began earlier")
            machines.cli("secret", "rotate", "all", "--no-wait")  # which adds nothing
            machines.call(client_api.ABANDON, client_api.LeaseRef("default", earlier_put.segment.id))
            machines.update_broker()
            machines.cli("secret", "rotate")
            await_further_write(written)
        assert contents(user) == written

    new = secrets_in(machines.home)
    shutil.rmtree(machines.directory / "four" / "data")  # it returns with a new disk, and so a new identity
    planaria(machines.directory / "four", "node", "init")
    machines.start("four")
    until(lambda: machines.nodes_up() == set(NODES), "the node that was away")
    assert (machines.accepted(old, NODES), machines.accepted(new, NODES)) == (set(), set(new))
    assert read_values(machines.directory / "four" / "node.toml")["node_token"] == new["node token"]
    assert machines.json("secret", "ls")["older_keys"] == ["user"]
    planaria(tmp_path / "admin", "join", input=machines.cli("secret", "admin-token").stdout)
    planaria(tmp_path / "user", "join", "--refresh")
    assert (tmp_path / "user" / "ca.crt").read_text() == new["ca"] != old["ca"]
    logs = "".join(log.read_text() for log in machines.directory.glob("*.log"))
    assert not [name for secrets in (old, new) for name, value in secrets.items() if value in logs]


def served_expiry(machines, name):
    context = ssl.create_default_context(cafile=machines.home / "ca.crt")
    address = urlsplit(machines.url(name))
    with (
        socket.create_connection((address.hostname, address.port)) as connection,
        context.wrap_socket(connection, server_hostname=address.hostname) as secured,
    ):
        return ssl.cert_time_to_seconds(secured.getpeercert()["notAfter"])


def test_certificates_renew_themselves_and_status_names_one_that_cannot(machines, monkeypatch):
    authority = certificates.Authority((machines.home / "ca.crt").read_text(), (machines.home / "ca.key").read_text())
    monkeypatch.setattr(certificates, "_DAEMON_DAYS", 10)
    files = {
        name: machines.directory / name / f"{role_of(name)}.crt" for name in ("coordinator", "gateway", "one", "two")
    }
    lasting = files["gateway"].read_text()
    short = {name: authority.renew(path.read_text()) for name, path in files.items()}
    key = (machines.directory / "two" / "node.key").read_text()
    short["two"] += key  # which must stay in the file
    monkeypatch.setattr(certificates, "_NAME_PREFIX", "Another ")
    request = certificates.signing_request((machines.directory / "gateway" / "gateway.key").read_text())
    short["gateway"] = certificates.Authority.new("CA").certify(request, "gateway", ["localhost"])
    for name, path in files.items():
        path.with_suffix(".new").write_text(short[name])
        path.with_suffix(".new").replace(path)

    machines.await_note(f"The certificate of the gateway at {machines.url('gateway')} expires in")
    for name in ("coordinator", "one", "two"):
        until(lambda name=name: files[name].read_text() != short[name], f"{name} to renew its certificate")
        until(lambda name=name: served_expiry(machines, name) > time.time() + 3000 * 86_400, f"{name} to serve it")
    assert files["two"].read_text().endswith(key)
    files["gateway"].write_text(lasting)


@pytest.mark.soak
def test_a_stolen_node_stays_out_even_after_an_older_catalog_is_restored(machines, tmp_path):
    machines.kill("coordinator")
    shutil.copytree(machines.home / "catalog", tmp_path / "catalog")
    machines.start("coordinator")
    until(lambda: machines.nodes_up() == set(NODES), "the nodes")
    revoked_token = machines.cli("coordinator", "invite").stdout
    old = secrets_in(machines.home)
    machines.kill("four")
    machines.cli("node", "revoke", "four", "--no-wait")
    machines.update_broker()
    machines.cli("secret", "rotate")

    machines.kill("coordinator")
    shutil.rmtree(machines.home / "catalog")
    shutil.copytree(tmp_path / "catalog", machines.home / "catalog")
    machines.start("coordinator")
    stolen = machines.directory / "four"
    assert "join" in planaria(stolen, "node", "run", code=1).stderr
    until(lambda: machines.status()["halted"] and machines.nodes_up() == set(NODES[:3]), "the catalog to halt")
    machines.cli("catalog", "rebuild")
    assert {node["name"] for node in machines.status()["nodes"]} == set(NODES[:3])
    shutil.rmtree(stolen / "data")
    planaria(stolen, "node", "init")
    assert "join" in planaria(stolen, "node", "run", code=1).stderr
    planaria(stolen, "join", input=revoked_token, code=1)
    assert machines.accepted(old, NODES[:3]) == {"admin token", "gateway token"}  # which a node never had
    assert read_values(stolen / "node.toml")["node_token"] == old["node token"]

    keys = {path: path.read_bytes() for path in (stolen / "node.key", stolen / "secrets" / "node.daemon-key")}
    machines.join("four")  # the machine is found again, and the operator lets it in with an empty disk
    assert not [path for path, key in keys.items() if path.read_bytes() == key]
    machines.start("four")
    until(lambda: {each["state"] for each in machines.json("secret", "ls")["daemons"]} == {"current"}, "its secrets")
    assert machines.nodes_up() == set(NODES)


@pytest.mark.soak
def test_an_evicted_gateway_and_standby_are_shut_out_and_the_gateway_joins_again(machines):
    def daemons():
        return {each["url"]: each["state"] for each in machines.json("secret", "ls")["daemons"]}

    machines.cli("secret", "evict", machines.url("standby"), "--retired")
    machines.cli("secret", "evict", machines.url("gateway"), "--no-wait")
    machines.update_broker()
    machines.cli("secret", "rotate")
    assert not {machines.url("standby"), machines.url("gateway")} & daemons().keys()
    kept = "".join((machines.directory / name / f"{role_of(name)}.toml").read_text() for name in ("gateway", "standby"))
    cluster_key = read_values(machines.home / "coordinator.toml")["cluster_key"]
    assert secrets_in(machines.home)["gateway token"] not in kept and cluster_key not in kept
    machines.kill("gateway")
    machines.join("gateway")
    machines.start("gateway")
    until(lambda: daemons().get(machines.url("gateway")) == "current", "the gateway to enroll")


@pytest.mark.soak
def test_a_coordinator_that_has_lost_its_keyring_says_so_and_takes_no_node_back(machines, tmp_path):
    machines.cli("secret", "rotate", "nodes")
    settings = (machines.directory / "one" / "node.toml").read_text()
    machines.kill("coordinator")
    shutil.move(machines.home / "secrets", tmp_path)
    machines.start("coordinator")
    machines.await_note("has missed a change of the secrets")
    machines.kill("one")
    logged_bytes = (machines.directory / "one.log").stat().st_size
    machines.start("one")
    until(lambda: b"has missed a change" in (machines.directory / "one.log").read_bytes()[logged_bytes:], "a refusal")
    assert (machines.directory / "one" / "node.toml").read_text() == settings
