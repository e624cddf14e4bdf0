"""Nodes that answer but make no progress. Puts, gets, deletes and scrubs go on without them."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from faults.links import ThrottledLink, relay
from planaria.client import NotFound, Unavailable
from planaria.protocol.messages import node_api
from planaria.protocol.transport import shard_download, stalls, upload_watch
from support.harness import KIB, MIB, free_port, noise, until

HOUR_SECONDS = 3600
# The bucket `copies` keeps its copies on the two cheap nodes, and a writer at node-1 sends to that one first.
TOPOLOGY = "nodes:\n" + "".join(
    f"  node-{number}: {{storage_cost: {1 if number < 3 else 9}}}\n" for number in range(1, 6)
)


class BlackHole:
    """While it is open, a connection's first bytes pass and no more do, as on a path that drops large packets."""

    def __init__(self):
        self.open = False

    async def __call__(self, reader, writer):
        passed = 0
        while piece := await reader.read(4 * KIB if self.open else MIB):
            passed = passed + len(piece) if self.open else 0
            while self.open and passed > 64 * KIB:
                await asyncio.sleep(0.05)
            writer.write(piece)
            await writer.drain()


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    port = free_port()
    black_hole = BlackHole()
    with relay(port, black_hole, ThrottledLink()) as near_end:

        def prepare(cluster):
            cluster.black_hole = black_hole
            for number in range(1, 6):  # so that no self-check does the client's work for it
                cluster.environment[f"node-{number}"]["PLANARIA_DISK_TIMEOUT_SECONDS"] = str(HOUR_SECONDS)
            cluster.environment["node-5"] |= {
                "PLANARIA_LISTEN": f"127.0.0.1:{port}",
                "PLANARIA_ADVERTISE": f"http://127.0.0.1:{near_end}",
            }

        home = tmp_path_factory.mktemp("stalls")
        with launcher.cluster(home, topology=TOPOLOGY, prepare=prepare, paused=True, stall_seconds=3) as cluster:
            cluster.client.create_bucket("copies", placement="cost")
            yield cluster  # its default bucket is 2+3


@pytest.fixture
def cluster(shared, monkeypatch):
    """A client that waited for a node which it can do without would now wait for an hour."""
    monkeypatch.setattr(stalls, "SPARE_AFTER_SECONDS", 3)
    monkeypatch.setattr(upload_watch, "GIVE_UP_AFTER_SECONDS", HOUR_SECONDS)
    monkeypatch.setattr(shard_download, "SILENCE_SECONDS", HOUR_SECONDS)
    for route in (node_api.READ_SMALL, node_api.WRITE_SMALL):
        monkeypatch.setitem(vars(route), "timeout_seconds", HOUR_SECONDS)  # a route is frozen
    until(lambda: all(node.state == "up" and not node.problem for node in shared.status().nodes), "sound nodes")
    return shared


@contextmanager
def calls_while(disk_fault, disk):
    """Yields a pool. The disk recovers before the pool waits, so that a call which hangs fails only its test."""
    with ThreadPoolExecutor(8) as pool:
        disk_fault()
        try:
            yield pool
        finally:
            disk.recover()


def results_of(calls):
    until(lambda: all(call.done() for call in calls), "the calls to return without the stalled node")
    return [call.result() for call in calls]


def pipe_of(data):
    read_end, write_end = os.pipe()
    os.write(write_end, data)
    os.close(write_end)
    return open(read_end, "rb")


def test_puts_and_deletes_go_on_without_a_disk_whose_writes_hang(cluster):
    cluster.client.put("default/deleted", b"old")
    cluster.client.put("copies/where", b"")
    assert "node-1" in cluster.holders("copies/where")
    objects = {f"default/{size}": noise(size) for size in (500, 200 * KIB, 40 * MIB)} | {"copies/piped": noise(900)}
    disk = cluster.disk("node-1")
    with pipe_of(objects["copies/piped"]) as pipe, calls_while(disk.hang_writes, disk) as pool:
        sources = objects | {"copies/piped": pipe}
        puts = [pool.submit(cluster.client.put, address, source) for address, source in sources.items()]
        results_of([*puts, pool.submit(cluster.client.delete, "default/deleted")])
        for address, data in objects.items():
            assert cluster.client.get(address) == data
            assert "node-1" not in cluster.holders(address)
            assert len(cluster.holders(address)) == (2 if address.startswith("copies") else 4)
        with pytest.raises(NotFound):
            cluster.client.stat("default/deleted")


def test_gets_go_on_without_a_disk_that_hangs(cluster):
    objects = {f"default/read-{size}": noise(size) for size in (500, 6 * MIB)}
    for address, data in objects.items():
        cluster.client.put(address, data)
    for address, data in objects.items():
        disk = cluster.disk(cluster.holders(address)[0])
        with calls_while(disk.hang, disk) as pool:
            assert results_of([pool.submit(cluster.client.get, address)]) == [data]


def test_a_put_goes_on_without_a_node_that_answers_but_gets_no_data(cluster):
    data = noise(3 * MIB)
    with ThreadPoolExecutor() as pool:
        cluster.black_hole.open = True
        try:
            results_of([pool.submit(cluster.client.put, "default/black-holed", data)])
        finally:
            cluster.black_hole.open = False
    assert sorted(cluster.holders("default/black-holed")) == ["node-1", "node-2", "node-3", "node-4"]
    assert cluster.client.get("default/black-holed") == data


def test_a_slow_source_blames_no_node(cluster, monkeypatch):
    monkeypatch.setattr(upload_watch, "GIVE_UP_AFTER_SECONDS", 3)
    data = noise(3 * MIB)

    async def slow_source():
        yield data[: 2 * MIB]
        await asyncio.sleep(4)  # the fault itself: longer than any timeout
        yield data[2 * MIB :]

    cluster.client.put("default/slow", slow_source())
    assert len(cluster.holders("default/slow")) == 5


def test_a_put_that_needs_a_hung_disk_names_it(cluster, monkeypatch):
    monkeypatch.setattr(upload_watch, "GIVE_UP_AFTER_SECONDS", 3)
    cluster.client.create_bucket("tight", "4+1")

    async def unrepeatable():
        yield noise(3 * MIB)

    disk = cluster.disk("node-2")
    with calls_while(disk.hang_writes, disk) as pool, pytest.raises(Unavailable) as refusal:
        results_of([pool.submit(cluster.client.put, "tight/x", unrepeatable())])
    blamed = [line.strip() for line in str(refusal.value).splitlines() if "node-" in line]
    assert len(blamed) == 1 and blamed[0].startswith("node-2: its disk has made no progress")


def test_a_scrub_ends_without_a_disk_that_hangs_and_does_not_claim_its_shards(cluster):
    cluster.client.put("default/scrubbed", noise(200 * KIB))
    whole = cluster.json("scrub")
    disk = cluster.disk("node-3")
    with calls_while(disk.hang, disk) as pool:
        [partial] = results_of([pool.submit(cluster.json, "scrub", code=4)])
    assert partial["damaged"] == []
    assert partial["unchecked"] > 0
    assert 0 < partial["checked_bytes"] < whole["checked_bytes"]
