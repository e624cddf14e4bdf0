"""Nodes that run but cannot serve: each is named, avoided and replaced with no command, and comes back by itself."""

import json
import re
import shutil
from contextlib import contextmanager
from importlib.metadata import version
from unittest import mock
from urllib.request import Request, urlopen

import pytest
from faults.launcher import SHORT_TIMEOUTS
from planaria.protocol.messages.operator_api import METRICS_TOKEN
from planaria.protocol.messages.route import Empty
from planaria.protocol.security import certificates
from planaria.runtime.settings import read_values, save_values
from support.harness import KIB, MIB, free_port, noise, until

OLD_NODE = "node-2"  # its heartbeats are those of the first release
AUTHORITY = certificates.Authority.new("0" * 32)


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    home = tmp_path_factory.mktemp("sick")
    (home / "ca.crt").write_text(AUTHORITY.certificate)

    def prepare(cluster):
        cluster.injections[OLD_NODE].append(("heartbeats_of_first_release",))
        cluster.injections["node-5"].append(("notices_fail_while", str(home / "delivery-error")))

    settings = SHORT_TIMEOUTS | {"silence_seconds": 2, "ca_file": str(home / "ca.crt")}
    with launcher.cluster(home, 7, prepare=prepare, **settings) as cluster:
        cluster.client.delete_bucket("default")
        cluster.client.create_bucket("default", "2+2")
        yield cluster


@pytest.fixture
def cluster(shared):
    yield shared
    shared.client.delete_folder("default")
    until(lambda: not any(node.problem for node in shared.status().nodes), "every node to come back by itself")


def node_of(cluster, name):
    return next(node for node in cluster.status().nodes if node.name == name)


def await_problem(cluster, name, words):
    """The node, once its problem matches. By then the problem is among the notes and the events too."""

    def named():
        status = cluster.status()
        node = next(node for node in status.nodes if node.name == name)
        if re.search(words, node.problem or "") and any(node.problem in event.text for event in status.events):
            assert f"{name}: {node.problem}" in status.notes
            return node
        return None

    return until(named, f"{name} to have the problem {words!r}")


def warnings_of(cluster, name):
    lines = cluster.local.home.log_file(name).read_text().splitlines()
    return [line for line in lines if line.endswith("}") and json.loads(line)["level"] == "warning"]


def metrics_at_one(cluster, name):
    headers = {"Authorization": f"Bearer {cluster.call(METRICS_TOKEN, Empty())}"}
    with urlopen(Request(f"{cluster.status().coordinator}/metrics", headers=headers)) as response:
        return re.findall(rf"(?m)^planaria_{name}{{(.*)}} 1.0$", response.read().decode())


def put_objects(cluster, prefix, count):
    objects = {f"default/{prefix}-{number}": noise(500 if number % 2 else 150 * KIB, number) for number in range(count)}
    for address, data in objects.items():
        cluster.client.put(address, data)
    return objects


def holders_of(cluster, addresses):
    """Whatever their state."""
    shards = (shard for address in addresses for shard in cluster.client.stat(address).shards)
    return {shard.node for shard in shards if shard.state not in ("stale", "damaged")}


def await_healthy(cluster, objects):
    until(lambda: cluster.status().objects.healthy == len(objects), "repair, unasked", poll_seconds=0.2)


@contextmanager
def restarted_with(cluster, name, **settings):
    path = cluster.local.home.settings_file(name)
    before = read_values(path)
    save_values(path, before | settings)
    try:
        cluster.restart(name)
        yield
    finally:
        save_values(path, before)
        cluster.restart(name)


def test_three_disks_die_in_turn_under_living_daemons_and_nothing_is_lost(cluster):
    objects = put_objects(cluster, "old", 12)
    holders = next(holders for holders in map(cluster.holders, objects) if OLD_NODE in holders)
    dying = sorted([OLD_NODE, *sorted(set(holders) - {OLD_NODE})[:2]])  # enough to destroy that object
    for name in dying:
        cluster.disk(name).fail_reads()
        until(lambda name=name: node_of(cluster, name).state != "up", f"{name} to be down")
        await_problem(cluster, name, "replace the disk")
        await_healthy(cluster, objects)
    assert not set(dying) & holders_of(cluster, objects)
    assert {address: cluster.client.get(address) for address in objects} == objects
    assert all(map(cluster.local.pid, dying))
    assert {f'cause="disk_unreadable",node="{name}"' for name in dying} <= set(metrics_at_one(cluster, "node_problem"))
    for name in dying:
        cluster.disk(name).recover()


def test_shard_files_that_vanish_under_a_running_node_are_repaired_unasked(cluster):
    objects = {f"default/{number}": noise(MIB, number) for number in range(6)}
    for address, data in objects.items():
        cluster.client.put(address, data)
    emptied = min(holders_of(cluster, objects) - {OLD_NODE})
    affected = sum(emptied in cluster.holders(address) for address in objects)
    pid = cluster.local.pid(emptied)
    cluster.pause_repair()
    shutil.rmtree(cluster.data_dir(emptied).shards)
    until(lambda: "shard files have vanished" in cluster.local.home.log_file(emptied).read_text(), "the node to notice")
    until(lambda: cluster.status().objects.degraded == affected, "the loss to show")

    cluster.pause_repair(False)
    await_healthy(cluster, objects)
    assert all(path.is_file() for address in objects for _, path in cluster.files(address))
    assert {address: cluster.client.get(address) for address in objects} == objects
    assert cluster.local.pid(emptied) == pid


def test_a_read_only_disk_is_named_avoided_and_emptied(cluster):
    objects = put_objects(cluster, "old", 8)
    sick = min(holders_of(cluster, objects) - {OLD_NODE})
    cluster.pause_repair()
    cluster.disk(sick).make_read_only()
    node = await_problem(cluster, sick, "read-only")
    assert node.state == "up" and any(node.problem in line for line in warnings_of(cluster, "coordinator"))
    status = cluster.status()
    assert status.objects.degraded == sum(sick in cluster.holders(address) for address in objects)
    assert status.buckets[0].survives.nodes == 2
    until(lambda: any(note.startswith("Repair is paused") for note in cluster.status().notes), "its grace to run out")

    new_objects = put_objects(cluster, "new", 10)
    assert all(len(set(cluster.holders(address)) - {sick}) == 4 for address in new_objects)
    objects |= new_objects
    cluster.pause_repair(False)
    await_healthy(cluster, objects)
    assert sick not in holders_of(cluster, objects)
    assert cluster.status().repair.copied_bytes > status.repair.copied_bytes
    assert {address: cluster.client.get(address) for address in objects} == objects

    reported = {node["name"]: (node["problem"], node["version"]) for node in cluster.json("status")["nodes"]}
    assert reported[sick] == (node.problem, version("planaria"))
    assert reported[OLD_NODE] == (None, None)
    assert re.search(rf"{sick} +up, no writes .* {version('planaria')}\+[0-9a-f]{{8}}\n", cluster.cli("status").text)
    assert cluster.json("catalog", "rebuild")["objects"] == len(objects)  # it does not wait for the node's deletes
    cluster.disk(sick).recover()
    until(lambda: not cluster.stored(sick), "the released copies to be deleted")


def test_nodes_that_send_heartbeats_but_cannot_be_reached_are_down_and_repaired(cluster):
    objects = put_objects(cluster, "old", 6)
    closed, dropping = sorted(holders_of(cluster, objects))[:2]
    cluster.set_firewall(closed, "closed")  # which leaves the probes' own connection open
    cluster.set_firewall(dropping, "silent")
    assert await_problem(cluster, closed, "It is running, but .* refuses connections. Open the port").state != "up"
    assert await_problem(cluster, dropping, "It is running, but .* does not answer.* firewall or NAT").state != "up"
    await_healthy(cluster, objects)
    assert not {closed, dropping} & holders_of(cluster, objects)
    assert {address: cluster.client.get(address) for address in objects} == objects
    cluster.set_firewall(closed, "open")
    cluster.set_firewall(dropping, "open")


def test_repair_run_waits_for_the_verdict_on_a_node_that_has_just_hung(cluster):
    objects = put_objects(cluster, "old", 1)
    hung = min(holders_of(cluster, objects))
    cluster.pause_repair()
    with cluster.frozen(hung):
        cluster.repair()
        assert hung not in holders_of(cluster, objects)
        await_problem(cluster, hung, "sends no heartbeats")
    cluster.pause_repair(False)


@pytest.mark.parametrize("words", ["Another node answers", "It connects from 127.0.0.1, so its address has changed"])
def test_a_node_that_starts_with_a_wrong_address_is_never_up_and_is_told_so(cluster, words):
    url = node_of(cluster, "node-6").url if "Another" in words else f"http://127.0.0.2:{free_port()}"
    with restarted_with(cluster, "node-7", advertise=url):
        node = node_of(cluster, "node-7")
        assert node.state != "up" and node.url == url and node.problem
        await_problem(cluster, "node-7", words)
        until(lambda: any(words in line for line in warnings_of(cluster, "node-7")), "the node to log its problem")


def test_a_certificate_that_expires_is_noticed_although_the_probes_connection_lasts(cluster):
    key = certificates.new_key()
    with mock.patch.object(certificates, "_DAEMON_DAYS", 3 / 86_400):
        certificate = AUTHORITY.certify(certificates.signing_request(key), "node", ["127.0.0.1"])
    (cluster.home / "node.key").write_text(key)
    (cluster.home / "node.crt").write_text(certificate)
    files = {"cert_file": str(cluster.home / "node.crt"), "key_file": str(cluster.home / "node.key")}
    with restarted_with(cluster, "node-7", **files):
        assert await_problem(cluster, "node-7", "has expired.*planaria join").state != "up"


def test_a_node_that_does_not_take_its_notices_is_named_until_it_does(cluster):
    error = cluster.home / "delivery-error"
    error.write_text("a file cannot be removed")
    until(lambda: "node-5" in holders_of(cluster, put_objects(cluster, "old", 2)), "a put that node-5 is told of")
    note = "node-5 is up but does not take its notices, so deletes free no space there: a file cannot be removed."
    until(lambda: f"{note} Check its log." in cluster.status().notes, "the note")
    assert any("node-5 does not take its notices" in line for line in warnings_of(cluster, "coordinator"))
    assert 'node="node-5"' in metrics_at_one(cluster, "node_outbox_stuck")
    error.unlink()
    until(lambda: "node-5 takes its notices again" in [event.text for event in cluster.status().events])
    assert not [note for note in cluster.status().notes if "notices" in note]
