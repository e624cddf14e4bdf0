"""What a node makes of its own disk: it names each sickness, serves what it still can, and recovers by itself."""

import json
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import version

import msgspec
import pytest
from faults.raw_http import send
from planaria.client import PlanariaError
from planaria.protocol.messages import node_api
from planaria.protocol.messages.route import CallResult, Empty
from planaria.protocol.security.tokens import Signer, metrics_token
from planaria.runtime.settings import read_values, save_values
from support.harness import KIB, MIB, PLANARIA, noise, until

SICK = "node-1"
OBJECTS = {"all/row": noise(500), "all/file": noise(3 * MIB)}


class Node:
    """The sick node, asked directly, so that nothing here depends on what the coordinator makes of it."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.disk = cluster.disk(SICK)
        self.data_dir = cluster.data_dir(SICK)
        self.identity = self.data_dir.identity().identity
        self.settings = read_values(cluster.local.home.settings_file(SICK))
        self.signer = Signer(self.settings["node_token"])
        self.shards = {}  # by address: the name of this node's shard, and a grant to read it

    @property
    def url(self):
        return next(node.url for node in self.cluster.status().nodes if node.name == SICK)

    def put(self, address, data):
        self.cluster.client.put(address, data)
        name = dict(self.cluster.copies(address))[SICK]
        self.shards[address] = (
            name,
            self.signer.grant("read", self.cluster.client.stat(address).version, 0, time.time()),
        )
        return self.data_dir.shard_file(name)

    def call(self, route, request, grant=None):
        grant = grant or self.signer.grant("manage", self.identity, 0, time.time())
        _, body = send(self.url, "POST", route.path, grant, msgspec.msgpack.encode([request]))
        (result,) = msgspec.msgpack.decode(body, type=list[CallResult[route.response]])
        return msgspec.structs.astuple(result)

    def ask(self, route, request, grant=None):
        error, response = self.call(route, request, grant)
        assert not error, error
        return response

    def heartbeat(self):
        return self.ask(node_api.PROBE, Empty())

    def inventory(self):
        return self.ask(node_api.INVENTORY, node_api.InventoryCursor())

    def deliver_nothing(self):
        """The error of a delivery, or None."""
        return self.call(node_api.DELIVER, node_api.Delivery([], [], 0, None))[0]

    def download(self, address, **headers):
        name, grant = self.shards[address]
        return send(self.url, "GET", f"{node_api.SHARDS_PATH}/{name}", grant, None, headers)

    def serves_reads(self):
        name, grant = self.shards["all/row"]
        row = self.ask(node_api.READ_SMALL, node_api.ReadSmall(grant, name), grant)
        file = self.data_dir.shard_file(self.shards["all/file"][0]).read_bytes()
        return len(row) > 250 and self.download("all/file") == (200, file)

    def metrics(self):
        text = send(self.url, "GET", "/metrics", metrics_token(self.settings["node_token"]), None)[1].decode()
        return dict(line.removeprefix("planaria_").rsplit(" ", 1) for line in text.splitlines() if line[0] != "#")

    def log(self):
        lines = self.cluster.local.home.log_file(SICK).read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("}")]

    def await_problem(self, text, *, readable):
        expected = node_api.DiskProblem(readable, text)
        until(lambda: self.heartbeat().disk_problem == expected, expected)

    def await_recovery(self):
        def takes_writes():
            heartbeat = self.heartbeat()
            with suppress(PlanariaError):
                return not heartbeat.disk_problem and heartbeat.free_bytes and self.cluster.client.put("all/new", b"x")

        until(takes_writes, "the node to take writes again")


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    def prepare(cluster):
        cluster.environment[SICK]["PLANARIA_DISK_TIMEOUT_SECONDS"] = "2"

    with launcher.cluster(tmp_path_factory.mktemp("self-check"), 3, paused=True, prepare=prepare) as cluster:
        cluster.client.create_bucket("all", "2+1")  # a put needs every node
        node = Node(cluster)
        for address, data in OBJECTS.items():
            node.put(address, data)
        yield node


@pytest.fixture
def node(shared):
    yield shared
    shared.disk.recover()
    shared.cluster.local.up()
    shared.await_recovery()
    assert shared.serves_reads()


def test_a_sound_node_says_so_and_serves_ranges(node):
    heartbeat = node.heartbeat()
    assert (heartbeat.disk_problem, heartbeat.version) == (None, version("planaria"))
    file = node.download("all/file")[1]
    assert node.download("all/file", Range="bytes=5-1200000") == (206, file[5:1_200_001])
    assert node.download("all/file", Range=f"bytes=7-{10 * MIB}") == (206, file[7:])
    assert node.download("all/file", Range="bytes=-9") == (206, file[-9:])
    assert {node.download("all/file", Range=wrong)[0] for wrong in (f"bytes={len(file)}-", "bytes=9-1", "x")} == {416}


def test_a_dead_disk_is_named_everywhere_and_blames_no_shard(node):
    node.disk.fail_reads(even_statvfs=True)
    text = "its disk cannot be read: Input/output error"
    node.await_problem(text, readable=False)
    until(lambda: send(node.url, "GET", "/health", None, None)[0] == 503)
    until(lambda: any(line.get("cause") == text and line["level"] == "error" for line in node.log()))
    metrics = node.metrics()
    assert (metrics["disk_readable"], metrics["disk_writable"], metrics["store_free_bytes"]) == ("0.0",) * 3
    assert node.download("all/file")[0] == 503
    assert node.call(node_api.LACKS, [node.shards["all/file"][0]])[0].kind == "Unavailable"


@pytest.mark.parametrize(
    "fault, text",
    [("make_read_only", "its disk is read-only"), ("fail_syncs", "its disk cannot be written: Input/output error")],
)
def test_a_disk_that_cannot_be_written_serves_reads_even_after_a_crash(node, fault, text):
    getattr(node.disk, fault)()
    node.await_problem(text, readable=True)
    assert node.deliver_nothing().message == text
    assert node.serves_reads()
    node.cluster.restart(SICK)  # the small shard is only in the index's log
    assert node.heartbeat().disk_problem == node_api.DiskProblem(True, text)
    assert node.serves_reads()


def test_hung_writes_hold_up_no_read_no_stop_and_no_start(node):
    node.disk.hang_writes()
    with ThreadPoolExecutor(12) as pool:  # more than the node has threads for writing
        errors = list(pool.map(lambda _: node.call(node_api.DELIVER, a_change())[0], range(12)))
    assert {error.message for error in errors} == {"its disk hangs on writes"}
    node.await_problem("its disk hangs on writes", readable=True)
    assert node.serves_reads()

    stops = [line["event"] for line in node.log()].count("stopped")
    os.kill(node.cluster.local.pid(SICK), signal.SIGTERM)
    until(lambda: not node.cluster.local.pid(SICK), "the node to stop")
    assert [line["event"] for line in node.log()].count("stopped") == stops + 1
    node.cluster.start(SICK)
    assert node.heartbeat().disk_problem.text == "its disk hangs on writes"
    assert node.serves_reads()


def a_change():
    """A delivery that has to write, and that changes nothing that matters if it is ever applied."""
    entry = node_api.Entry("bucket", "0" * 32, 1, None)
    return node_api.Delivery([], [entry], 0, None)


def test_a_hung_disk_fails_its_readers_and_leaves_the_node_answering(node):
    node.disk.hang()
    status, body = node.download("all/file")
    assert status == 503 and b"its disk hangs on reads" in body
    node.await_problem("its disk hangs on reads", readable=False)


def test_a_disk_without_inodes_offers_no_room_and_still_deletes(node):
    doomed = node.put("all/doomed", noise(200 * KIB))
    node.disk.exhaust_inodes()
    until(lambda: node.heartbeat().free_bytes == 0)
    node.cluster.client.delete("all/doomed")
    until(lambda: not doomed.exists())
    assert node.heartbeat().disk_problem is None

    node.cluster.kill(SICK)
    shared_memory = node.data_dir.path / "index.sqlite-shm"
    shared_memory.unlink()
    node.data_dir.reserve_file.unlink()
    node.disk.exhaust_inodes()
    node.cluster.start(SICK)
    assert node.heartbeat().disk_problem is None and not shared_memory.exists()
    assert node.serves_reads() and not node.call(node_api.DELIVER, a_change())[0]
    node.disk.recover()
    until(shared_memory.exists, "reads to get a connection of their own")


def test_a_disk_on_which_most_shard_files_fail_is_dead(node):
    files = [node.put(f"all/many/{number}", noise(70 * KIB, number)) for number in range(12)]
    for path in files:
        node.disk.break_file(path)
    node.await_problem("many of its shard files cannot be read", readable=False)
    node.disk.recover()
    node.await_recovery()
    node.cluster.client.delete_folder("all/many/")


def test_one_bad_file_stops_nothing_and_is_removed_once_it_can_be(node):
    bad = node.put("all/bad", noise(200 * KIB))
    good = node.put("all/good", noise(200 * KIB, 1))
    staged = node.data_dir.staging / "left-by-a-crash"
    staged.touch()
    for path in (bad, staged, node.data_dir.reserve_file, node.data_dir.lock_file, node.data_dir.check_files[0]):
        node.disk.break_file(path)
    node.cluster.restart(SICK)

    bad_name = node.shards["all/bad"][0]
    assert node.ask(node_api.LACKS, [bad_name, node.shards["all/good"][0]]) == [bad_name]
    inventory = node.inventory()
    assert [entry.name for entry in inventory if not entry.metadata] == [bad_name]
    assert node.download("all/bad")[0] == 422
    until(lambda: SICK not in node.cluster.holders("all/bad"), "the shard to count as damaged")

    node.cluster.client.delete("all/bad")
    node.cluster.client.delete("all/good")
    until(lambda: not good.exists(), "the later delete")
    until(lambda: any("set aside" in line["event"] and line["path"] == str(bad) for line in node.log()))
    until(lambda: node.metrics()["disk_bad_files"] == "1.0" and not node.heartbeat().disk_problem)
    assert bad.exists()

    node.disk.recover()
    node.cluster.restart(SICK)
    assert bad_name not in [entry.name for entry in node.inventory()]
    until(lambda: not bad.exists(), "the file that was set aside to be removed")


def test_a_delete_whose_sync_failed_is_durable_once_it_is_confirmed(node):
    def unlinked_while_syncs_fail():
        """The file, or None if the self-check met the fault before the delete did."""
        node.await_recovery()
        path = node.put("all/deleted", noise(200 * KIB))
        until(lambda: all(entry.version_stamp for entry in node.inventory() if str(entry.name) == path.name))
        node.disk.fail_syncs()
        with ThreadPoolExecutor() as pool:
            pool.submit(node.cluster.client.delete, "all/deleted")
            node.await_problem("its disk cannot be written: Input/output error", readable=True)
            unlinked = not path.exists()
            node.disk.recover()
        return path if unlinked else None

    path = until(unlinked_while_syncs_fail)
    until(lambda: path.name not in node.cluster.stored(SICK))
    node.await_recovery()
    node.cluster.cut_power(SICK)
    assert not path.exists()


def test_a_disk_that_goes_and_comes_back_is_opened_anew(node, tmp_path):
    path = node.data_dir.path
    boot = node.heartbeat().boot
    path.rename(tmp_path / "unmounted")
    path.mkdir()
    node.await_problem("its data directory is gone, or its disk is not mounted", readable=False)
    assert node.call(node_api.DELIVER, a_change())[0]
    assert node.call(node_api.INVENTORY, node_api.InventoryCursor())[0]
    assert not list(path.iterdir())

    shutil.copytree(tmp_path / "unmounted", tmp_path / "mounted").rename(path)  # so that no open file is valid
    node.await_recovery()
    assert node.heartbeat().boot != boot
    node.put("all/after", noise(600))
    assert str(node.shards["all/after"][0]) in node.cluster.stored(SICK)
    node.cluster.kill(SICK)
    node.disk.forget()


def test_a_node_started_before_its_disk_comes_up_once_the_disk_is_there(node, tmp_path):
    """Its settings are on a disk that is late too. It is a new interpreter, as under systemd."""
    node.cluster.kill(SICK)
    path = node.data_dir.path
    path.rename(tmp_path / "disk")
    path.mkdir()
    home = tmp_path / "mount point" / "home"
    log = tmp_path / "log"
    environment = os.environ | {"PLANARIA_HOME": str(home)}
    with log.open("wb") as file, subprocess.Popen([*PLANARIA, "node", "run"], env=environment, stderr=file) as process:
        try:
            until(lambda: f"Waiting for {home / 'node.toml'}" in log.read_text())
            save_values(home / "node.toml", node.settings)
            until(lambda: "waiting for the data directory" in log.read_text())
            assert not list(path.iterdir())
            (tmp_path / "disk").rename(path)
            until(lambda: '"registered"' in log.read_text())
            assert node.heartbeat().identity == node.identity
            assert node.serves_reads()
        finally:
            process.terminate()
    assert process.returncode == 0 and "Traceback" not in log.read_text()
