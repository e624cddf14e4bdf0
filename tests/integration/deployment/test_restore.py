"""A coordinator is backed up, lost, restored and moved, with TLS on several loopback addresses."""

import json
import shutil
import stat
from contextlib import ExitStack

import pytest
from integration.deployment.test_joining import daemon
from integration.recovery.history import await_records
from msgspec import structs
from planaria.client import Client, Denied, Unavailable
from planaria.deploy.provision.backup_file import decode_backup, encode_backup
from planaria.node.storage.data_dir import DataDir
from planaria.protocol.security import certificates
from planaria.runtime.settings import read_values, update_values
from support.harness import KIB, PLANARIA, free_port, noise, planaria, until
from support.servers import postgresql

NODES = ("one", "two", "three")
NO_BACKUP = "No backup of the cluster's current secrets"


class Cluster:
    """Three nodes in domains of their own. The tests go on from each other, with the coordinator in `home`."""

    def __init__(self, directory, stack):
        self.directory = directory
        self.port = free_port()
        self.home = directory / "first"
        self.objects = {}
        self._running = {name: stack.enter_context(ExitStack()) for name in (*NODES, "coordinator")}
        self.broker_port = free_port()  # of a Mosquitto that is never started
        token = self.run("init", "--host", "127.0.0.1", "--port", self.port, "--broker-port", self.broker_port).stdout
        update_values(self.home / "coordinator.toml", {"brokers": [f"mqtts://127.0.0.1:{self.broker_port}?optional"]})
        self.run("coordinator", "backup", directory / "early.backup")
        self.start("coordinator")
        for name in NODES:
            planaria(directory / name, "join", "--name", name, "--domain", name, "--port", free_port(), input=token)
            update_values(directory / name / "node.toml", {"machine": name})
            self.start(name)
        self.await_nodes(3)
        self.run("bucket", "create", "default", "--code", "2+1")

    def run(self, *arguments, **options):
        return planaria(self.home, *arguments, **options)

    def start(self, name):
        home, role = (self.home, name) if name == "coordinator" else (self.directory / name, "node")
        starts = (home / "log").read_text().count('"serving"') if (home / "log").exists() else 0
        self._running[name].enter_context(daemon(home, *PLANARIA, role, "run"))
        if name == "coordinator":
            until(lambda: (home / "log").read_text().count('"serving"') > starts, "the coordinator")

    def stop(self, name):
        self._running[name].close()

    def status(self):
        return json.loads(self.run("status", "--json", code=None).stdout or '{"nodes": []}')

    def await_nodes(self, count):
        until(lambda: sum(node["state"] == "up" for node in self.status()["nodes"]) == count, "the nodes")

    def new_client(self, name):
        planaria(self.directory / name, "join", input=self.run("key", "create", name).stdout)
        return self.directory / name

    def put(self, key):
        self.objects[key] = noise(200 * KIB, key)
        with Client(self.home) as client:
            client.put(f"default/{key}", self.objects[key])
        await_records(self, NODES)

    def data_dir(self, name):
        return DataDir(self.directory / name / "data")

    def lose_coordinator(self, next_home):
        self.stop("coordinator")
        shutil.rmtree(self.home)
        self.home = self.directory / next_home

    def knows(self, node, host):
        return f"https://{host}:{self.port}" in read_values(self.directory / node / "node.toml")["coordinators"]


def contents(home):
    with Client(home) as client:
        return {listed.key: client.get(f"default/{listed.key}") for listed in client.objects("default")}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("restore"), stack)


def test_a_restore_that_would_do_harm_is_refused_and_writes_nothing(cluster, tmp_path):
    def refusal(data, *options, code=2):
        done = planaria(tmp_path / "home", "coordinator", "restore", "-", *options, input=data, code=code)
        assert not (tmp_path / "home").exists()
        return done.stderr

    data = cluster.run("coordinator", "backup", "-").stdout
    assert "still runs" in refusal(data, "--host", "127.0.0.2")
    assert "is cut short" in refusal(data[:999], code=1)
    backup = decode_backup(data, "it")
    other = certificates.Authority.new("other")
    for changes in (
        {"settings": backup.settings | {"cluster_key": "0" * 64}},
        {"files": backup.files | {"ca_file": other.certificate.encode(), "ca_key_file": other.key.encode()}},
    ):
        assert "Use a later backup" in refusal(encode_backup(structs.replace(backup, **changes)))
    elsewhere = structs.replace(backup, settings=backup.settings | {"listen": "192.0.2.1:7400"})
    assert "does not have that address" in refusal(encode_backup(elsewhere))

    node = cluster.directory / "one"
    before = {path: path.read_bytes() for path in node.glob("*.*")}
    assert "is not empty" in planaria(node, "coordinator", "restore", "-", input=data, code=2).stderr
    assert {path: path.read_bytes() for path in node.glob("*.*")} == before


def test_a_lost_coordinator_returns_at_its_address_with_the_keys_of_its_last_day(cluster):
    backup = cluster.directory / "cluster.backup"
    revoked = cluster.new_client("revoked")
    cluster.put("before")
    assert json.loads(cluster.run("coordinator", "backup", backup, "--json").stdout)["nodes"] == 3
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600
    later = cluster.new_client("later")
    cluster.run("key", "revoke", "revoked")
    cluster.put("after")
    cluster.lose_coordinator("second")

    cluster.run("coordinator", "restore", backup)
    assert {stat.S_IMODE(path.stat().st_mode) for path in cluster.home.glob("*.*")} == {0o600}
    cluster.start("coordinator")
    with pytest.raises(Unavailable, match="catalog rebuild"):
        contents(cluster.home)
    cluster.run("catalog", "rebuild")
    assert contents(later) == cluster.objects
    with pytest.raises(Denied, match="revoked"):
        contents(revoked)
    status = cluster.status()
    assert {node["name"]: node["domain"] for node in status["nodes"]} == {name: name for name in NODES}
    assert NO_BACKUP not in str(status["notes"])


def test_one_nodes_address_leads_all_of_them_to_a_coordinator_that_is_restored_elsewhere(cluster):
    later = cluster.directory / "later"
    cluster.lose_coordinator("third")
    cluster.stop("three")
    node_url = read_values(cluster.directory / "one" / "node.toml")["advertise"]
    with postgresql() as server:
        options = ("--host", "127.0.0.2", "--node", node_url, "--catalog", "-")
        cluster.run(
            "coordinator", "restore", cluster.directory / "early.backup", *options, input=server.database().encode()
        )
        cluster.start("coordinator")
        assert json.loads(cluster.run("catalog", "rebuild", "--json").stdout)["away"] == ["three"]
        planaria(later, "join", "--refresh", "--coordinator", f"127.0.0.2:{cluster.port}")
        assert contents(later) == cluster.objects
        cluster.start("three")
        until(lambda: all(cluster.knows(name, "127.0.0.2") for name in NODES), "the nodes to save the address")

        # The machine is lost again, and this time its database survives.
        cluster.run("coordinator", "backup", cluster.directory / "cluster.backup")
        cluster.lose_coordinator("fourth")
        restored = cluster.run("coordinator", "restore", cluster.directory / "cluster.backup", "--json")
        assert not json.loads(restored.stdout)["needs_rebuild"]
        cluster.start("coordinator")
        cluster.await_nodes(3)
        assert contents(later) == cluster.objects
        cluster.lose_coordinator("fifth")

    refused = cluster.run("coordinator", "restore", cluster.directory / "cluster.backup", code=4)
    assert "--catalog sqlite" in refused.stderr and not cluster.home.exists()
    cluster.run("coordinator", "restore", cluster.directory / "cluster.backup", "--catalog", "sqlite")
    cluster.start("coordinator")
    cluster.run("catalog", "rebuild")
    assert contents(later) == cluster.objects


def test_a_coordinator_on_sqlite_renews_its_certificate_and_changes_its_address(cluster):
    token = cluster.run("coordinator", "invite", "coordinator").stdout
    before = {path.name: path.read_bytes() for path in cluster.home.glob("*.*")}
    cluster.run("join", input=token)
    assert [path.name for path in cluster.home.glob("*.*") if path.read_bytes() != before[path.name]] == [
        "coordinator.crt"
    ]

    cluster.stop("coordinator")
    cluster.run("join", "--host", "127.0.0.3", input=token)
    cluster.start("coordinator")
    until(lambda: all(cluster.knows(name, "127.0.0.3") for name in NODES), "the nodes to save the address")
    cluster.put("moved")
    assert contents(cluster.home) == cluster.objects
    assert read_values(cluster.home / "coordinator.toml")["brokers"] == [
        f"mqtts://127.0.0.3:{cluster.broker_port}?optional"
    ]


def test_only_a_backup_from_after_a_rotation_is_restored(cluster, tmp_path):
    def refusal(backup):
        return planaria(tmp_path / "home", "coordinator", "restore", tmp_path / backup, code=2).stderr

    later = cluster.directory / "later"
    planaria(later, "join", "--refresh", "--coordinator", f"127.0.0.3:{cluster.port}")
    cluster.run("coordinator", "backup", tmp_path / "before")
    cluster.run("secret", "rotate", "all")
    assert f"{NO_BACKUP} is on record. They have changed" in str(cluster.status()["notes"])
    cluster.run("coordinator", "backup", tmp_path / "after")
    assert NO_BACKUP not in str(cluster.status()["notes"])
    newest = cluster.new_client("newest")
    cluster.lose_coordinator("sixth")
    assert "secrets have changed since this backup" in refusal("before")

    cluster.run("coordinator", "restore", tmp_path / "after")
    cluster.start("coordinator")
    cluster.run("catalog", "rebuild")
    assert contents(later) == contents(newest) == cluster.objects  # the first still trusts only the first CA
    assert NO_BACKUP not in str(cluster.status()["notes"])


@pytest.mark.soak
@pytest.mark.parametrize("secret", ["metrics", "broker", "ca", "nodes", "cluster-key"])
def test_a_backup_from_before_a_rotation_is_refused_but_can_be_forced(tmp_path, secret):
    backup = tmp_path / "cluster.backup"
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        client = cluster.new_client("client")
        cluster.run("coordinator", "backup", backup)
        cluster.run("secret", "rotate", secret)
        cluster.put("after")
        cluster.lose_coordinator("second")
        assert "Use a later backup" in cluster.run("coordinator", "restore", backup, code=2).stderr
        assert "join each node again" in cluster.run("coordinator", "restore", backup, "--force").stderr
        cluster.start("coordinator")
        token = cluster.run("coordinator", "invite").stdout
        for name in NODES:
            cluster.stop(name)
            planaria(tmp_path / name, "join", input=token)
            cluster.start(name)
        cluster.await_nodes(3)
        cluster.run("catalog", "rebuild")
        assert contents(client) == cluster.objects
        cluster.run("secret", "rotate", "all")
        cluster.put("last")
        assert contents(client) == cluster.objects


@pytest.mark.soak
def test_a_backup_does_not_bring_back_the_join_tokens_that_were_revoked_since(tmp_path):
    backup = tmp_path / "cluster.backup"
    with ExitStack() as stack:
        cluster = Cluster(tmp_path, stack)
        cluster.run("coordinator", "backup", backup)
        cluster.run("token", "revoke", "--all")
        until(lambda: all(any(tmp_path.glob(f"{name}/secrets/*.keyring")) for name in NODES), "the nodes to hear of it")
        cluster.lose_coordinator("second")
        assert "Use a later backup" in cluster.run("coordinator", "restore", backup, code=2).stderr


@pytest.mark.soak
@pytest.mark.parametrize("catalog", ["sqlite", "postgresql"])
def test_a_restored_coordinator_rotates_again_and_reaches_a_node_that_missed_a_rotation_and_the_move(tmp_path, catalog):
    backup = tmp_path / "cluster.backup"
    with ExitStack() as stack:
        url = stack.enter_context(postgresql()).database() if catalog == "postgresql" else None
        cluster = Cluster(tmp_path, stack)
        if url:
            cluster.stop("coordinator")
            cluster.run("catalog", "move", url)
            cluster.start("coordinator")
            cluster.await_nodes(3)
        cluster.put("before")
        cluster.stop("three")
        cluster.run("secret", "rotate", "nodes")
        cluster.run("coordinator", "backup", backup)
        cluster.lose_coordinator("second")
        cluster.run("coordinator", "restore", backup, "--host", "127.0.0.2")
        cluster.start("coordinator")
        cluster.run("catalog", "rebuild")
        cluster.start("three")
        cluster.await_nodes(3)
        cluster.run("secret", "rotate", "all")
        cluster.put("after")
        assert contents(cluster.home) == cluster.objects
        assert all(cluster.knows(name, "127.0.0.2") for name in NODES)


@pytest.mark.parametrize(("listen", "expected"), [("192.0.2.1", "127.0.0.1"), ("0.0.0.0", "192.0.2.1")])
def test_joining_again_drops_an_address_that_the_machine_has_lost_but_not_a_nats(cluster, tmp_path, listen, expected):
    token = cluster.run("coordinator", "invite").stdout
    planaria(tmp_path, "join", "--name", "moving", "--host", "192.0.2.1", "--port", 7555, input=token)
    update_values(tmp_path / "node.toml", {"listen": f"{listen}:7555"})
    planaria(tmp_path, "join", input=token)
    settings = read_values(tmp_path / "node.toml")
    assert settings["advertise"] == f"https://{expected}:7555"
    assert settings["listen"] in ("127.0.0.1:7555", "0.0.0.0:7555")
    assert certificates.hosts_in((tmp_path / "node.crt").read_text()) == [expected]


@pytest.mark.soak
def test_what_misses_a_change_in_a_shared_catalog_is_refused_or_joins_again(tmp_path):
    second = tmp_path / "second"
    with ExitStack() as stack:
        url = stack.enter_context(postgresql()).database()
        cluster = Cluster(tmp_path, stack)
        cluster.stop("coordinator")
        cluster.run("catalog", "move", url)
        cluster.start("coordinator")
        cluster.await_nodes(3)
        planaria(
            second, "join", "--port", free_port(), input=cluster.run("coordinator", "invite", "coordinator").stdout
        )
        cluster.run("coordinator", "backup", tmp_path / "before")
        cluster.run("token", "revoke", "--all")
        refused = planaria(tmp_path / "third", "coordinator", "restore", tmp_path / "before", code=2)
        assert "The catalog has later secrets" in refused.stderr

        cluster.run("secret", "rotate", "all")
        planaria(second, "join", input=cluster.run("coordinator", "invite", "coordinator").stdout)
        keys = {read_values(home / "coordinator.toml")["cluster_key"] for home in (cluster.home, second)}
        assert len(keys) == 1 and (second / "ca.key").read_text() == (cluster.home / "ca.key").read_text()
