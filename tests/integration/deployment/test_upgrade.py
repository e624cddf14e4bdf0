"""From release 0.1.0 to this checkout and back, one machine at a time, with clients of both releases at work."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count

import pytest
from integration.deployment import steady_load
from integration.deployment.machines import Machines
from integration.deployment.network import Network
from planaria.runtime.release import own_release
from support import released
from support.harness import KIB, MIB, Cluster, noise, planaria, running, until
from support.servers import postgresql

SITES = {"paris": ["paris-1", "paris-2", "old"], "lyon": ["lyon-1", "lyon-2", "new"], "milan": ["milan-1", "milan-2"]}
NODES = [host for hosts in SITES.values() for host in hosts if "-" in host]
COORDINATORS = ["paris-1", "lyon-1"]
GATEWAYS = ["paris-2", "milan-2"]
OTHERS = [host for host in NODES if host not in COORDINATORS]
TOPOLOGY = {
    "nodes": {host: {"domain": host[:-2]} for host in NODES},
    "brokers": {"paris": "mqtts://10.1.0.1"},
}
BUILD = own_release("node").build


def test_a_local_cluster_of_the_release_is_upgraded_a_daemon_at_a_time(tmp_path):
    release = released.install(tmp_path / "release")
    cluster = Cluster(tmp_path / "home")
    data = noise(2 * MIB)

    def old(*arguments, **options):
        return planaria(cluster.home, *arguments, env={"PYTHONPATH": str(release)}, forked=False, **options)

    def upgrade(name):
        cluster.kill(name)
        cluster.start(name)
        cluster.await_state(cluster.nodes, "up")

    try:
        old("cluster", "up", "--nodes", 3)
        cluster.cli("put", "-", "default/by-new", input=data)
        assert "Release  0.1.0 on the leader" in cluster.cli("status").text
        upgrade("coordinator")
        upgrade("node-1")
        status = cluster.json("status")
        assert [node["build"] for node in status["nodes"]] == [BUILD, None, None]
        assert {tuple(feature["daemons"]) for feature in status["waiting"]} == {("node-2", "node-3")}
        refusal = cluster.cli("bucket", "set", "default", "--offline-reads", code=4).stderr
        assert "are upgraded: node-2, node-3." in refusal
        old("put", "-", "default/by-old", input=data)
        cluster.kill("node-2", wipe=True)
        cluster.start("node-2")
        cluster.repair()
        assert old("get", "default/by-new", "-", "--from", "node-2").stdout == data
        upgrade("node-3")
        assert cluster.json("status")["waiting"] == []
        assert cluster.cli("get", "default/by-old", "-").stdout == data
    finally:
        if cluster.local.home.exists():
            cluster.local.kill(cluster.local.names())
    assert not cluster.tracebacks()


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return released.install(tmp_path_factory.mktemp("release"), required=True)


@pytest.mark.soak
def test_going_back_ends_with_the_first_conversion(release, tmp_path):
    data = noise(3 * MIB)
    with running(tmp_path, 4) as cluster:

        def old(*arguments, **options):
            return planaria(cluster.home, *arguments, env={"PYTHONPATH": str(release)}, forked=False, **options)

        cluster.client.create_bucket("open", "2+2", offline_reads=True)
        cluster.client.put("open/a", data)
        cluster.kill("coordinator", "node-1")
        old("cluster", "start", "coordinator", "node-1")
        assert old("get", "open/a", "-").stdout == data
        assert "may need an upgrade" in cluster.cli("bucket", "set", "open", "--no-offline-reads", code=4).stderr
        cluster.kill("coordinator")
        cluster.start("coordinator")
        cluster.await_state(cluster.nodes, "up")
        cluster.cli("bucket", "set", "open", "--code", "2+1")
        cluster.kill("coordinator")
        refusal = old("coordinator", "run", "--settings", cluster.local.home.settings_file("coordinator"), code=1)
        assert "Upgrade Planaria" in refusal.stderr
        cluster.start("coordinator")
        cluster.await_state(cluster.nodes, "up")
        assert old("get", "open/a", "-").stdout == data


@pytest.mark.soak
def test_going_back_ends_with_the_first_change_of_a_secret(release, tmp_path):
    with running(tmp_path, 3) as cluster:

        def old(*arguments, **options):
            return planaria(cluster.home, *arguments, env={"PYTHONPATH": str(release)}, forked=False, **options)

        cluster.client.put("default/a", b"data")
        cluster.cli("secret", "rotate", "nodes")
        assert old("get", "default/a", "-").stdout == b"data"
        cluster.kill("coordinator")
        old("cluster", "start", "coordinator", code=None)
        assert "Nodes    3 down" in old("status").text
        assert old("get", "default/a", "-", code=None).returncode
        cluster.kill("coordinator")
        cluster.local.up()
        cluster.await_state(cluster.nodes, "up")
        assert cluster.client.get("default/a") == b"data"


@contextmanager
def released_sites(directory, release):
    """Set up by the release's own commands. The host `new` has only a client, of this checkout."""
    with (
        Network(SITES) as network,
        postgresql("10.1.0.1", 5432, network.inside("paris-1")) as database,
        Machines(directory, network) as machines,
    ):
        machines.installed = dict.fromkeys([*NODES, "old"], release)

        def invite(role):
            return machines.run("paris-1", "coordinator", "invite", role).stdout

        token = machines.run("paris-1", "init", "--host", "10.1.0.1", "--catalog", database.database()).stdout
        machines.start(("paris-1", "broker"), ("paris-1", "coordinator"))
        machines.run("lyon-1", "join", input=invite("coordinator"))
        machines.start(("lyon-1", "coordinator"))
        machines.key = machines.json("paris-1", "key", "create", "operator", "--admin")
        machines.join_all(machines.key["token"], {"old": [], "new": []})
        (directory / "sites.yaml").write_text(json.dumps(TOPOLOGY))
        machines.run("old", "topology", "apply", "sites.yaml")
        machines.join_all(token, {host: ["--name", host] for host in NODES})
        machines.join_all(invite("gateway"), {host: [] for host in GATEWAYS})
        machines.start(*((host, "node") for host in NODES), *((host, "gateway") for host in GATEWAYS))
        machines.run("old", "bucket", "create", "default", "--code", "3+3")
        machines.variables |= {"PLANARIA_SEGMENT_BYTES": str(MIB), "PLANARIA_RETRY_SECONDS": "600"}
        yield machines


class Load:
    """A client of each release, and an S3 client behind what stands in for a load balancer."""

    def __init__(self, machines, stack):
        self.s3_cycles = 0
        self._machines = machines
        self._gateway = GATEWAYS[0]
        self._gateway_in_use = threading.Lock()
        self._stop = threading.Event()
        self._programs = {host: self._start_program(host, stack) for host in ("old", "new")}
        self._s3 = stack.enter_context(ThreadPoolExecutor(1)).submit(self._use_s3)
        stack.callback(self._stop.set)

    def _start_program(self, host, stack):
        machines = self._machines
        command = [*machines.network.inside(host), sys.executable, "-P", steady_load.__file__, host]
        with self._file(host, "cycles").open("wb") as output, self._file(host, "errors").open("wb") as errors:
            process = subprocess.Popen(
                command, env=machines.environment(host), stdin=subprocess.PIPE, stdout=output, stderr=errors
            )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    def _file(self, host, kind):
        return self._machines.directory / f"{host}.{kind}"

    def _use_s3(self):
        machines = self._machines
        with ExitStack() as stack:
            clients = {host: stack.enter_context(machines.s3("new", host, machines.key)) for host in GATEWAYS}
            for number in count():
                data = noise([KIB, 2500 * KIB][number % 2], number)
                with self._gateway_in_use:
                    s3 = clients[self._gateway]
                    s3.put_object(Bucket="default", Key="s3", Body=data, Metadata={"number": str(number)})
                    got = s3.get_object(Bucket="default", Key="s3")
                    assert (got["Body"].read(), got["Metadata"]) == (data, {"number": str(number)})
                self.s3_cycles += 1
                if self._stop.wait(0.2):
                    return

    def avoid(self, host):
        with self._gateway_in_use:
            self._gateway = next(gateway for gateway in GATEWAYS if gateway != host)

    def cycles(self):
        """Of each client. Fails if one has."""
        for host, process in self._programs.items():
            assert not process.poll(), f"the {host} client failed:\n{self._file(host, 'errors').read_text()}"
        if self._s3.done():
            self._s3.result()
        cycles = {host: self._file(host, "cycles").read_text().count("\n") for host in self._programs}
        return cycles | {"s3": self.s3_cycles}

    def await_progress(self):
        """Each client does a whole cycle that begins after this call."""
        before = self.cycles()
        until(lambda: all(done >= before[name] + 2 for name, done in self.cycles().items()), "the clients")

    def finish(self):
        self._stop.set()
        for process in self._programs.values():
            process.stdin.close()
            process.wait()
        self._s3.result()
        return self.cycles()


def status_of(machines):
    return machines.json("new", "status")


def await_nodes(machines):
    until(lambda: {node["state"] for node in status_of(machines)["nodes"]} == {"up"}, "all nodes")


def reinstall(machines, load, host, release=None):
    """The steps of docs/upgrading.md for one machine. With a `release`, it goes back to that."""
    load.avoid(host)
    daemons = machines.daemons_on(host)
    machines.stop(*daemons)
    if release:
        machines.installed[host] = release
    else:
        del machines.installed[host]
    machines.start(*daemons)
    await_nodes(machines)
    load.await_progress()


def replace_disk(machines, host):
    """Repair then regenerates its shards, with helpers of whichever releases run."""
    machines.run("new", "repair", "run")
    rounds = status_of(machines)["repair"]["rounds"]
    machines.stop((host, "node"))
    shutil.rmtree(machines.home(host) / "data")
    machines.run(host, "node", "init")
    machines.start((host, "node"))
    await_nodes(machines)
    machines.run("new", "repair", "run")
    assert status_of(machines)["repair"]["rounds"] > rounds


def check_everything(machines, operator, cycles):
    """With a catalog that the nodes' records have had their say in."""
    machines.run(operator, "repair", "run")
    assert machines.json(operator, "scrub")["damaged"] == []
    rebuilt = machines.json(operator, "catalog", "rebuild")
    assert (rebuilt["adopted"], rebuilt["removed"], rebuilt["in_doubt"]) == (0, 0, 0)
    assert status_of(machines)["objects"]["degraded"] == 0
    folder = machines.directory / "everything"
    machines.run(operator, "get", "-r", "default/kept", folder)
    names = {f"{host}-{number}" for host in ("old", "new") for number in range(cycles[host])}
    assert {path.name for path in folder.iterdir()} == names
    assert all((folder / name).read_bytes() == steady_load.content(f"kept/{name}") for name in names)
    print(f"cycles without a failure: {cycles}")


def gateway_builds(machines):
    return [daemon["build"] for daemon in status_of(machines)["daemons"] if daemon["role"] == "gateway"]


def waited_for(status):
    return {daemon for feature in status["waiting"] for daemon in feature["daemons"]}


@pytest.mark.soak
@pytest.mark.timeout(1200)
def test_an_upgrade_in_the_manuals_order_fails_no_operation(release, tmp_path):
    with released_sites(tmp_path, release) as machines, ExitStack() as stack:
        load = Load(machines, stack)
        load.await_progress()
        reinstall(machines, load, "lyon-1")
        with machines.only_coordinator("lyon-1"):
            status = status_of(machines)
            print(machines.run("new", "status").stdout)
            machines.run("new", "put", "-", "default/uncut", input="x" * 3 * MIB)
        assert status["coordinator"] == machines.url("paris-1")
        assert waited_for(status) == {machines.url("paris-1"), *NODES} - {"lyon-1"}
        assert {shard["part"] for shard in machines.json("new", "stat", "default/uncut")["shards"]} == {0}
        reinstall(machines, load, "paris-1")
        assert waited_for(status_of(machines)) == set(OTHERS)
        until(lambda: gateway_builds(machines) == [None], "the gateway in use to be listed")
        machines.run("new", "put", "-", "default/cut", input="x" * 3 * MIB)
        assert {shard["part"] for shard in machines.json("old", "stat", "default/cut")["shards"]} > {0}
        replace_disk(machines, "milan-1")
        for host in OTHERS:
            reinstall(machines, load, host)
        status = status_of(machines)
        assert status["waiting"] == []
        assert [daemon["role"] for daemon in status["daemons"]] == ["coordinator"] * 2 + ["gateway"] * 2
        assert {daemon["build"] for daemon in (*status["nodes"], *status["daemons"])} == {BUILD}
        check_everything(machines, "new", load.finish())


@pytest.mark.soak
@pytest.mark.timeout(1200)
def test_nodes_may_go_first_and_every_machine_may_go_back(release, tmp_path):
    with released_sites(tmp_path, release) as machines, ExitStack() as stack:
        load = Load(machines, stack)
        load.await_progress()
        for host in OTHERS:
            reinstall(machines, load, host)
        replace_disk(machines, "lyon-2")
        for host in COORDINATORS:
            reinstall(machines, load, host)
        replace_disk(machines, "milan-1")
        assert status_of(machines)["repair"]["cross_site_bytes"]
        for host in (*OTHERS, *COORDINATORS):
            reinstall(machines, load, host, release)
        replace_disk(machines, "paris-2")
        check_everything(machines, "old", load.finish())
