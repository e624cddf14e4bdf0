"""init, join, key and catalog move, as a user runs them, with TLS on loopback."""

import asyncio
import json
import os
import signal
import ssl
import stat
import textwrap
from contextlib import ExitStack, contextmanager

import pytest
from msgspec import structs
from planaria.client import BadRequest, Client, Conflict, Denied, Unavailable
from planaria.deploy.provision import join as joining
from planaria.deploy.provision.join_token import JoinToken
from planaria.protocol.messages.join_api import invitation
from planaria.protocol.messages.node_api import Broker
from planaria.protocol.security.certificates import Authority
from planaria.protocol.transport import mqtt
from planaria.runtime.settings import read_values, update_values
from support.harness import KIB, PLANARIA, ROOT, free_port, noise, planaria, popen, until
from support.servers import listens, postgresql
from support.system import require


@contextmanager
def daemon(home, *command, **environment):
    """Yields the process, and requires it to exit cleanly on SIGTERM."""
    home.mkdir(exist_ok=True)
    with (home / "log").open("ab") as log:
        environment = {**os.environ, "PLANARIA_HOME": str(home), **environment}
        process = popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        code = process.wait()
    assert code == 0 and "Traceback" not in (home / "log").read_text()


class Deployment:
    """A coordinator, a broker, and two nodes."""

    def __init__(self, directory, stack):
        self.home = directory / "first machine"
        self.port = free_port()
        self.broker_port = free_port()
        ports = ("--port", self.port, "--broker-port", self.broker_port)
        self.token = planaria(self.home, "init", "--host", "localhost", *ports).text
        self.settings = read_values(self.home / "coordinator.toml")
        stack.enter_context(daemon(self.home, require("mosquitto"), "-c", self.home / "mosquitto" / "mosquitto.conf"))
        self.coordinator = stack.enter_context(ExitStack())
        self.start_coordinator()
        for name in ("one", "two"):
            planaria(directory / name, "join", "--name", name, "--port", free_port(), input=self.token.encode())
            stack.enter_context(daemon(directory / name, *PLANARIA, "node", "run"))
        until(lambda: all("registered" in (directory / name / "log").read_text() for name in ("one", "two")), "nodes")
        self.client = stack.enter_context(Client(self.home))
        for name in ("default", "other"):
            self.client.create_bucket(name)

    def start_coordinator(self):
        self.coordinator.enter_context(daemon(self.home, *PLANARIA, "coordinator", "run"))
        until(lambda: listens(self.port), "the coordinator")

    def token_for(self, role, expires=2**32):
        return structs.replace(
            JoinToken.find(self.token), credential=invitation(self.settings["cluster_key"], role, expires)
        )

    def key(self, *arguments):
        return json.loads(planaria(self.home, "key", "create", *arguments, "--json").stdout)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with ExitStack() as stack:
        yield Deployment(tmp_path_factory.mktemp("joining"), stack)


def join(home, token, **options):
    return asyncio.run(joining.join(home, token, joining.JoinOptions(**options)))


def files_in(home):
    return {path: path.read_bytes() for path in home.rglob("*") if path.is_file()}


def test_secrets_are_private_and_a_node_gets_none_but_its_own(deployment):
    node = deployment.home.parent / "one"
    for home in (deployment.home, node):
        assert stat.S_IMODE(home.stat().st_mode) == 0o700
        assert {stat.S_IMODE(path.stat().st_mode) for path in home.glob("*.*")} == {0o600}
    assert {path.name for path in node.glob("*.*")} == {"ca.crt", "node.crt", "node.key", "node.toml"}
    assert deployment.settings["cluster_key"] not in (node / "node.toml").read_text()
    assert all(json.loads(line)["event"] for line in (node / "log").read_text().splitlines())


def test_init_changes_nothing_when_it_refuses(deployment, tmp_path):
    before = {path: path.read_bytes() for path in deployment.home.glob("*.*")}
    assert "coordinator invite" in planaria(deployment.home, "init", "--host", "localhost", code=2).stderr
    assert {path: path.read_bytes() for path in before} == before
    assert "with no port" in planaria(tmp_path, "init", "--host", "localhost:7400", code=2).stderr
    url = f"postgresql://user:hidden@127.0.0.1:{free_port()}/none".encode()
    refusal = planaria(tmp_path, "init", "--host", "localhost", "--catalog", "-", input=url, code=4).stderr
    assert "Check its URL" in refusal and "hidden" not in refusal and not files_in(tmp_path)


@pytest.mark.parametrize("way", ["argument", "environment", "file from PowerShell", "wrapped and quoted in a mail"])
def test_a_token_may_come_in_any_way(deployment, tmp_path, way):
    token = structs.replace(
        deployment.token_for("node"), credential=read_values(deployment.home / "client.toml")["token"]
    )
    encoded = token.encode()
    home = tmp_path / "home"
    (tmp_path / "token").write_text(f"{encoded}\r\n", "utf-16")
    mail = "Here it is:\n" + "".join(f"> {line}\n" for line in textwrap.wrap(encoded, 70)) + "best wishes"
    if way == "environment":
        planaria(home, "join", env={"PLANARIA_JOIN_TOKEN": encoded})
    else:
        arguments = {
            "argument": encoded,
            "file from PowerShell": tmp_path / "token",
            "wrapped and quoted in a mail": "-",
        }
        planaria(home, "join", arguments[way], input=mail.encode())
    with Client(home) as client:
        assert [bucket.name for bucket in client.buckets()] == ["default", "other"]


def test_a_damaged_token_is_reported_as_damaged(deployment):
    encoded = deployment.token.strip()
    for damaged in (
        encoded[:-1],
        encoded[:300],
        encoded[:200] + encoded[201:],
        encoded[:99] + "AB"[encoded[99] == "A"] + encoded[100:],
    ):
        with pytest.raises(BadRequest, match="cut short or mistyped"):
            JoinToken.find(damaged)
    for text, words in (("", "no join token"), (encoded + deployment.token_for("broker").encode(), "several")):
        with pytest.raises(BadRequest, match=words):
            JoinToken.find(text)


def test_a_token_is_refused_when_expired_for_another_role_or_under_another_ca(deployment, tmp_path, monkeypatch):
    monkeypatch.setattr(joining, "_TIMEOUT_SECONDS", 0)
    token = deployment.token_for("node")
    with pytest.raises(Denied, match=r"expired.*invite node"):
        join(tmp_path, deployment.token_for("node", expires=1), name="late")
    with pytest.raises(Denied, match="not a join token of this cluster"):
        join(tmp_path, structs.replace(token, credential=token.credential.replace("node", "gateway")))
    with pytest.raises(Unavailable, match="certificate verify failed"):
        other = ssl.PEM_cert_to_DER_cert(Authority.new("another").certificate)
        join(tmp_path, structs.replace(token, authorities=(other,)), name="misled")
    with pytest.raises(BadRequest, match="takes no --name"):
        join(tmp_path, deployment.token_for("broker"), name="broker")
    with pytest.raises(BadRequest, match="catalog move"):
        join(tmp_path, deployment.token_for("coordinator"))
    assert not files_in(tmp_path)
    with Client(deployment.home, token=token.credential) as client, pytest.raises(Denied):
        client.buckets()


def test_a_name_that_is_taken_needs_replace(deployment, tmp_path):
    with pytest.raises(Conflict, match="has a node called one"):
        join(tmp_path, deployment.token_for("node"), name="one")
    assert not files_in(tmp_path)
    assert join(tmp_path, deployment.token_for("node"), name="one", replace=True).name == "one"


def test_joining_again_renews_the_certificate_and_keeps_the_rest(deployment, tmp_path):
    home = tmp_path / "home"
    disk = tmp_path / "disk"
    token = deployment.token_for("node")
    url = join(home, token, name="spare", host=["spare.example", "127.0.0.1"], port=7555, data=disk).url
    with (home / "node.toml").open("a") as settings:
        settings.write("# the disk is shared\nreserve_bytes = 5\n")
    before = files_in(tmp_path)
    assert join(home, token).url == url == "https://spare.example:7555"
    assert [path.name for path, data in files_in(tmp_path).items() if data != before[path]] == ["node.crt"]
    with pytest.raises(Conflict, match="cannot be renamed"):
        join(home, token, name="another")
    disk.rename(tmp_path / "unmounted")
    with pytest.raises(Conflict, match="mount it"):
        join(home, token)
    with pytest.raises(Conflict, match="another cluster"):
        join(home, structs.replace(token, authorities=()))
    assert not disk.exists()


def test_keys_are_limited_listed_and_revoked(deployment, tmp_path):
    deployment.client.put("default/a", b"a")
    deployment.client.put("other/b", b"b")
    keys = {"reader": ["--read-only"], "tenant": ["--bucket", "other"]}
    made = {name: deployment.key(name, *limits) for name, limits in keys.items()}
    for name, key in made.items():
        assert JoinToken.find(key["token"]).credential == f"{key['access_key']}.{key['secret_key']}"
        join(tmp_path / name, JoinToken.find(key["token"]))
    with Client(tmp_path / "reader") as reader, Client(tmp_path / "tenant") as tenant:
        tenant.put("other/c", noise(200 * KIB))
        assert reader.get("other/c") == noise(200 * KIB) and tenant.get("other/b") == b"b"
        assert [bucket.name for bucket in tenant.buckets()] == ["other"]
        for forbidden in (lambda: reader.put("other/d", b""), lambda: reader.delete("other/b")):
            with pytest.raises(Denied, match="role read"):
                forbidden()
        with pytest.raises(Denied, match="do not cover"):
            tenant.get("default/a")
        assert "does not allow" in planaria(tmp_path / "tenant", "key", "create", "more", "--admin", code=1).stderr
        planaria(deployment.home, "key", "revoke", "reader")
        with pytest.raises(Denied, match="revoked"):
            reader.get("default/a")
    listed = {"name": "tenant", "role": "write", "buckets": ["other"], "access_key": made["tenant"]["access_key"]}
    assert json.loads(planaria(deployment.home, "key", "ls", "--json").stdout) == {"keys": [listed]}
    with pytest.raises(Denied, match="revoked"):
        join(tmp_path / "later", JoinToken.find(made["reader"]["token"]))
    with pytest.raises(Conflict, match="--replace"):
        join(tmp_path / "reader", JoinToken.find(made["tenant"]["token"]))
    assert "exist already" in planaria(deployment.home, "key", "create", "tenant", code=2).stderr


def test_the_broker_requires_tls_and_its_password_and_carries_only_the_clusters_topics(deployment):
    url = deployment.settings["brokers"][0]
    ca_file = str(deployment.home / "ca.crt")
    right = Broker(url, "planaria", deployment.settings["broker_password"])
    own = mqtt.data_topic(deployment.settings["cluster"], "round")

    async def first_topic_received(broker):
        async with mqtt.connected(broker, ca_file, keepalive_seconds=60) as client:
            for topic in ("elsewhere", mqtt.data_topic("another-cluster", "round"), own):
                await client.subscribe(topic)
                await client.publish(topic, b"", qos=1)
            return (await anext(client.messages)).topic.value

    assert asyncio.run(first_topic_received(right)) == own
    for wrong in (Broker(url), structs.replace(right, password="wrong")):
        with pytest.raises(Unavailable, match="Not authorized"):
            asyncio.run(first_topic_received(wrong))


def test_a_site_broker_without_tls_is_refused(deployment, tmp_path):
    (tmp_path / "sites.yaml").write_text("nodes: {one: {domain: a}, two: {}}\nbrokers: {a: 'mqtt://broker.invalid'}")
    refusal = planaria(deployment.home, "topology", "apply", tmp_path / "sites.yaml", "--dry-run", code=2).stderr
    assert "has no TLS" in refusal


def test_the_containers_script_creates_a_cluster_and_joins_it(tmp_path):
    port = free_port()
    script = ROOT / "deploy" / "container.sh"
    environment = {"INVITATIONS": str(tmp_path), "PATH": f"{os.path.dirname(PLANARIA[0])}:{os.environ['PATH']}"}
    with daemon(tmp_path / "a", script, "first", "--host", "localhost", "--port", port, **environment):
        for starts in (1, 2):
            with daemon(tmp_path / "b", script, "node", "--name", "b", "--port", free_port(), **environment):
                log = tmp_path / "b" / "log"
                until(lambda n=starts, log=log: log.read_text().count("registered") == n, "the node", 120)
        until((tmp_path / "coordinator").exists, "the last token")
    assert (tmp_path / "a" / "log").read_text().count("was given its certificate") == 1


def test_a_node_joins_with_a_domain_and_keeps_it_until_another_is_given(deployment, tmp_path):
    def joined(*arguments, code=0):
        return planaria(tmp_path, "join", deployment.token, "--name", "placed", *arguments, code=code)

    def setting():
        return read_values(tmp_path / "node.toml").get("domain")

    for unusable in ("eu//paris", "eu/\x1b[2J", "a/" * 65, "x" * 201):
        assert "such as eu/paris" in joined("--domain", unusable, code=2).stderr and not files_in(tmp_path)
    assert 'in eu/"Saint-Étienne" #1 at' in joined("--domain", '/eu/ "Saint-Étienne" #1/').text
    token = deployment.token_for("node")
    assert join(tmp_path, token).domain == setting() == 'eu/"Saint-Étienne" #1'
    assert join(tmp_path, token, domain="").domain is setting() is None
    with pytest.raises(BadRequest, match="takes no --domain"):
        join(tmp_path / "gateway", deployment.token_for("gateway"), domain="eu")

    (tmp_path / "sites.yaml").write_text("nodes: {placed: {domain: eu/paris}}")
    planaria(deployment.home, "topology", "apply", tmp_path / "sites.yaml")
    assert not any(join(tmp_path, token, domain=domain).notes for domain in ("eu", "eu/paris", "eu/paris/rack"))
    assert "puts placed in eu/paris, and that is used in place of eu/par." in joined("--domain", "eu/par").stderr


def test_a_cluster_grows_from_sqlite_to_two_coordinators(deployment, tmp_path):
    """It leaves the cluster without a database, so it comes last."""
    deployment.client.put("default/before", noise(200 * KIB))
    update_values(deployment.home / "coordinator.toml", {"grace_seconds": 77})
    with postgresql() as server:
        url = server.database().encode()
        assert "Stop it" in planaria(deployment.home, "catalog", "move", "-", input=url, code=2).stderr
        deployment.coordinator.close()
        planaria(deployment.home, "catalog", "move", "-", input=url)
        (deployment.home / "catalog").rename(tmp_path / "old")
        deployment.start_coordinator()
        with pytest.raises(BadRequest, match="does not lead to this cluster's catalog"):
            join(tmp_path / "second", deployment.token_for("coordinator"), catalog=server.database())
        second = join(tmp_path / "second", deployment.token_for("coordinator"), port=free_port())
        assert read_values(second.settings_file)["grace_seconds"] == 77
        with daemon(tmp_path / "second", *PLANARIA, "coordinator", "run"):
            until(lambda: second.url in planaria(deployment.home, "join", "--refresh").text, "it to be known")
            invited = planaria(tmp_path / "second", "coordinator", "invite", "gateway").text
            deployment.coordinator.close()
            assert join(tmp_path / "gateway", JoinToken.find(invited)).role == "gateway"
            with Client(deployment.home) as client:
                client.put("default/after", b"after")
                assert client.get("default/before") == noise(200 * KIB)
