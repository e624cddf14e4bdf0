"""Downloads through outages, overwrites and deletes, and the gateway's downloads to clients that are slow or leave."""

import http.client
import os
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from threading import Event

import psutil
import pytest
from faults.corrupt import flip
from integration.gateway.rig import Access, second_gateway
from integration.recovery import history
from planaria.client import Client, NotFound, Unavailable
from planaria.client.admin import scrub
from planaria.protocol.formats.registry import Credential
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api, operator_api
from planaria.protocol.transport import shard_download
from planaria.runtime.settings import read_values, save_values
from support.harness import KIB, MIB, noise, until

LEASE_SECONDS = 1
# A reader that has taken one stripe of these has not opened the last, however large the sockets' buffers are.
PARTS = (2 * MIB, 3 * MIB, 100 * KIB, 2 * MIB)


@pytest.fixture(scope="module")
def shared_cluster(launcher, tmp_path_factory):
    settings = {**history.NO_AUTOMATIC_REPAIR, "lease_seconds": LEASE_SECONDS}
    with launcher.cluster(tmp_path_factory.mktemp("downloads"), 3, gateway=True, **settings) as cluster:
        cluster.client.delete_bucket("default")
        cluster.client.create_bucket("default", "2+1")
        cluster.access = Access.to(cluster)
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """Each test leaves it with no objects, and must leave no shard behind."""
    yield shared_cluster
    shared_cluster.local.up(gateway=True)
    shared_cluster.await_state(shared_cluster.nodes, "up")
    shared_cluster.client.delete_folder("default")
    until(lambda: not shard_files(shared_cluster), "all shards to be deleted")


def shard_files(cluster):
    return {path for node in cluster.nodes for path in cluster.shard_files(node)}


def put_parts(cluster, address, sizes=PARTS):
    model = history.Model(cluster)
    model.complete(*model.begin_upload(address, *sizes))
    return model[address]


@contextmanager
def patient_client(cluster, retry_for=60, **options):
    """Yields a client, and the list of what it has said that it waits for."""
    waits = []
    with Client(cluster.home, retry_for=retry_for, on_wait=waits.append, **options) as client:
        yield client, waits


def restart_and_reconcile(cluster):
    def reconciled_boots():
        return set(history.query(history.catalog_file(cluster), "SELECT boot FROM inventories"))

    cluster.kill(*cluster.nodes, "coordinator")
    cluster.start("coordinator")
    before = reconciled_boots()
    cluster.start(*cluster.nodes)
    until(lambda: len(reconciled_boots() - before) == len(cluster.nodes), "all nodes to be reconciled")
    cluster.in_session(scrub)


@contextmanager
def killed(cluster, names):
    cluster.kill(*names)
    yield
    cluster.start(*names)


@contextmanager
def behind_firewall(cluster, names, rule):
    def set_rule(new_rule):
        for name in names:
            cluster.set_firewall(name, new_rule)

    def is_blocked(url):
        try:
            socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), timeout=0.1).close()
        except OSError:
            return True
        return False

    urls = [node.url for node in cluster.status().nodes if node.name in names]
    set_rule(rule)
    try:
        until(lambda: all(map(is_blocked, urls)), "the firewall to take effect")
        yield
    finally:
        set_rule("open")


OUTAGES = {
    "killed": lambda cluster: killed(cluster, [*cluster.nodes, "coordinator"]),
    "refused": lambda cluster: behind_firewall(cluster, cluster.nodes[:2], "refused"),
    "silent": lambda cluster: behind_firewall(cluster, cluster.nodes, "silent"),
}


@pytest.mark.parametrize("outage", OUTAGES)
def test_a_get_goes_on_after_an_outage(cluster, monkeypatch, outage):
    monkeypatch.setattr(shard_download, "SILENCE_SECONDS", 0.5)
    data = put_parts(cluster, "default/x")
    with patient_client(cluster) as (client, waits), ThreadPoolExecutor(1) as pool:
        stripes = client.stream("default/x")
        first = next(stripes)
        with OUTAGES[outage](cluster):
            rest = pool.submit(b"".join, stripes)
            until(lambda: waits or rest.done(), "the get to wait")
        assert first + rest.result() == data
    assert waits[0].startswith("Waiting for node-") and waits[-1] is None


def through_an_outage(cluster, transfer):
    """Run `transfer(client, progress)`. Two nodes are killed at its first progress, and return once it waits."""
    has_killed = Event()

    def kill_once(_):
        if not has_killed.is_set():
            cluster.kill(*cluster.nodes[:2])
            has_killed.set()

    with patient_client(cluster) as (client, waits), ThreadPoolExecutor(1) as pool:
        result = pool.submit(transfer, client, kill_once)
        until(lambda: waits or result.done(), "the transfer to wait")
        cluster.start(*cluster.nodes[:2])
        assert waits, result.result()
        return result.result()


def test_a_recursive_get_goes_on_after_an_outage(cluster, tmp_path):
    contents = {str(number): noise(100, number) for number in range(100)}
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda name: cluster.client.put(f"default/tree/{name}", contents[name]), contents))
    through_an_outage(cluster, lambda client, report: client.get_folder("default/tree", tmp_path, progress=report))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == contents


def test_a_copy_waits_for_its_source(cluster):
    data = put_parts(cluster, "default/x")
    cluster.client.create_bucket("copies", "1+2", margin=False)  # One node is enough to write to it.
    through_an_outage(cluster, lambda client, report: client.copy("default/x", "copies/x", progress=report))
    assert cluster.client.get("copies/x") == data
    cluster.client.delete("copies/x")


def test_a_node_that_stays_sends_nothing_twice_while_a_get_waits_for_the_others(cluster, monkeypatch):
    data = put_parts(cluster, "default/x")
    requests = Counter()
    open_stream = shard_download.ShardStream._open

    def count_and_open(stream, *arguments):
        requests[stream._url, stream.name] += 1
        return open_stream(stream, *arguments)

    monkeypatch.setattr(shard_download.ShardStream, "_open", count_and_open)
    (staying,) = (node.url for node in cluster.status().nodes if node.name == cluster.nodes[2])
    with patient_client(cluster) as (client, _), ThreadPoolExecutor(1) as pool:
        stripes = client.stream("default/x")
        first = next(stripes)
        with killed(cluster, cluster.nodes[:2]):
            rest = pool.submit(b"".join, stripes)
            until(lambda: max(requests.values()) >= 4, "several attempts")
            assert {count for (url, _), count in requests.items() if url == staying} == {1}
        assert first + rest.result() == data


def test_a_get_waits_no_longer_than_it_is_told_and_not_at_all_if_it_cannot_begin(cluster):
    put_parts(cluster, "default/x")
    with patient_client(cluster, retry_for=0.5) as (client, _):
        stripes = client.stream("default/x")
        next(stripes)
        cluster.kill(*cluster.nodes[:2])
        with pytest.raises(Unavailable, match=r"(?s)1 of the 2 shards.*Gave up after"):
            list(stripes)
    with patient_client(cluster) as (client, waits), pytest.raises(Unavailable, match="1 of the 2 shards"):
        client.get("default/x")
    assert not waits


def test_damage_is_not_waited_for(cluster):
    put_parts(cluster, "default/x")
    for _, path in cluster.files("default/x")[-2:]:
        flip(path, 1000)
    with patient_client(cluster) as (client, waits), pytest.raises(Unavailable, match="fails its checksum"):
        client.get("default/x")
    assert not waits


def test_a_download_with_a_read_only_key_outlives_an_overwrite_and_restarts_of_everything(cluster):
    data = put_parts(cluster, "default/x")
    old_files = shard_files(cluster)
    key = cluster.call(operator_api.ISSUE_CREDENTIAL, Credential(new_id(), "reader", "read", ("default",)))
    with patient_client(cluster, token=key.token) as (client, _):
        stripes = client.stream("default/x")
        first = next(stripes)
        cluster.client.put("default/x", b"new")
        assert cluster.client.get("default/x") == b"new"
        restart_and_reconcile(cluster)
        status = cluster.status()
        assert (status.objects.healthy, status.objects.degraded) == (1, 0)
        assert not [note for note in status.notes if "shard" in note]
        assert old_files <= shard_files(cluster)
        assert cluster.client.bucket("default").size == len(b"new")
        assert first + b"".join(stripes) == data
    until(lambda: not old_files & shard_files(cluster), "the old shards to be deleted")


def test_a_download_of_many_segments_outlives_its_object_and_its_bucket(cluster):
    cluster.client.create_bucket("brief", "2+1")
    data = put_parts(cluster, "brief/x", [KIB] * 34)  # more than one answer of the coordinator lists
    with patient_client(cluster) as (client, _):
        stripes = client.stream("brief/x")
        first = next(stripes)
        cluster.client.delete("brief/x")
        with pytest.raises(NotFound):
            client.get("brief/x")
        cluster.client.delete_bucket("brief")
        assert first + b"".join(stripes) == data
    until(lambda: not any(map(cluster.stored, cluster.nodes)), "the shards to be deleted")


def test_a_download_of_one_segment_fails_over_after_a_delete(cluster):
    data = put_parts(cluster, "default/x", [48 * MIB])
    holders = cluster.holders("default/x")
    with patient_client(cluster) as (client, _):
        stripes = client.stream("default/x")
        first = next(stripes)
        cluster.client.delete("default/x")
        cluster.kill(holders[0])
        assert first + b"".join(stripes) == data


def hold_and_vanish(cluster, key, retry_seconds):
    """Take a lease, as a reader that is then killed or cut off."""
    version = cluster.client.stat(f"default/{key}").version
    request = client_api.HoldVersion("default", key, version, new_id(), retry_seconds)
    cluster.call(client_api.HOLD_VERSION, request)
    return request


def test_a_lease_outlasts_its_readers_wait_and_then_lapses(cluster):
    files = {}
    leases = {}
    for key, retry_seconds in (("patient", 600), ("hasty", 0.5)):
        put_parts(cluster, f"default/{key}", [2 * MIB])
        files[key] = {path for _, path in cluster.files(f"default/{key}")}
        leases[key] = hold_and_vanish(cluster, key, retry_seconds)
        cluster.client.delete(f"default/{key}")
    until(lambda: shard_files(cluster) == files["patient"], "only the shorter lease to lapse")
    with pytest.raises(NotFound):
        cluster.call(client_api.HOLD_VERSION, leases["hasty"])
    cluster.call(client_api.RELEASE_VERSION, client_api.ReleaseVersion("default", leases["patient"].lease))


def test_no_reader_retains_a_version_for_longer_than_an_upload_may_be_idle(cluster):
    put_parts(cluster, "default/x", [2 * MIB])
    lease = hold_and_vanish(cluster, "x", retry_seconds=600)
    cluster.client.delete("default/x")
    settings_file = cluster.local.home.settings_file("coordinator")
    save_values(settings_file, read_values(settings_file) | {"upload_seconds": 0.5})
    try:
        cluster.restart("coordinator")
        until(lambda: not shard_files(cluster), "the shards to be deleted")
        with pytest.raises(NotFound):
            cluster.call(client_api.HOLD_VERSION, lease)
    finally:
        save_values(settings_file, read_values(settings_file) | {"upload_seconds": 86_400})
        cluster.restart("coordinator")


@pytest.mark.parametrize("catalog", ["lost", "restored"])
def test_a_rebuild_neither_brings_a_retained_version_back_nor_keeps_its_shards(cluster, tmp_path, catalog):
    put_parts(cluster, "default/x")
    history.await_records(cluster)
    hold_and_vanish(cluster, "x", retry_seconds=600)
    cluster.client.delete("default/x")
    assert shard_files(cluster)
    if catalog == "lost":
        history.lose_catalog(cluster)
    else:
        history.copy_catalog(cluster, tmp_path / "backup")
        cluster.client.put("default/later", b"")
        cluster.client.delete("default/later")
        history.put_back_catalog(cluster, tmp_path / "backup")
    cluster.cli("catalog", "rebuild")
    cluster.pause_repair()
    assert not list(cluster.client.objects("default"))
    until(lambda: not shard_files(cluster), "the shards to be deleted")


def begin_download(access, target):
    """A response of which nothing is read, on a connection with small buffers."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
    connection.settimeout(60)
    connection.connect(access.address)
    connection.sendall(access.raw_head("GET", target, {}))
    response = http.client.HTTPResponse(connection)
    connection.close()  # The response keeps it open.
    response.begin()
    assert response.status == 200
    return response


def process_on(port):
    (pid,) = {each.pid for each in psutil.net_connections() if each.laddr.port == port and each.status == "LISTEN"}
    return psutil.Process(pid)


def temporary_files(process):
    links = []
    for descriptor in os.listdir(f"/proc/{process.pid}/fd"):
        try:
            links.append(os.readlink(f"/proc/{process.pid}/fd/{descriptor}"))
        except FileNotFoundError:
            continue
    return [link for link in links if link.endswith("(deleted)") and "spill" in link]


def test_more_stalled_s3_downloads_than_the_budget_holds_keep_no_other_waiting(cluster, tmp_path, monkeypatch):
    data = put_parts(cluster, "default/x", [5 * MIB, 7 * MIB])
    (tmp_path / "spill").mkdir()
    monkeypatch.setenv("PLANARIA_RETRY_SECONDS", "600")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "spill"))
    with (
        second_gateway(cluster, cluster.access, tmp_path, download_buffer_bytes=16 * MIB) as access,
        ExitStack() as stack,
    ):
        gateway = process_on(access.address[1])
        stalled = [stack.enter_context(closing(begin_download(access, "/default/x"))) for _ in range(12)]
        until(lambda: len(temporary_files(gateway)) >= 4, "the stripes beyond the budget to leave the memory")
        assert access.send("GET", "/default/x").body == data
        cluster.client.delete("default/x")
        assert all(response.read() == data for response in stalled)
        until(lambda: not temporary_files(gateway), "the temporary files to be closed")


def test_an_s3_download_waits_for_an_outage_only_while_its_client_does(cluster, tmp_path, monkeypatch):
    sizes = [4 * MIB] * 4
    data = put_parts(cluster, "default/stays", sizes)
    put_parts(cluster, "default/leaves", sizes)
    monkeypatch.setenv("PLANARIA_RETRY_SECONDS", "600")
    with ExitStack() as stack:
        access = stack.enter_context(second_gateway(cluster, cluster.access, tmp_path))
        pool = stack.enter_context(ThreadPoolExecutor(2))
        staying = stack.enter_context(closing(begin_download(access, "/default/stays")))
        leaving = begin_download(access, "/default/leaves")
        files = {path for node, path in cluster.files("default/leaves") if node == cluster.nodes[2]}
        cluster.client.delete("default/leaves")
        with killed(cluster, cluster.nodes[:2]):
            body = pool.submit(staying.read)
            leaving.fp.raw._sock.settimeout(0.5)
            with pytest.raises(TimeoutError), closing(leaving):
                leaving.read()
            until(lambda: not any(path.exists() for path in files), "the abandoned request to release its lease")
            assert not body.done()
        assert body.result() == data
