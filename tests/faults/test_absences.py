"""Nodes that are down or silent, clients that die or stall, and clocks that are wrong."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from faults import corrupt
from faults.launcher import SHORT_TIMEOUTS
from msgspec import structs
from planaria.client import NotFound, Unavailable, admin
from planaria.client.ranges import inclusive_range
from planaria.client.reader import ObjectReader
from planaria.protocol.messages import node_api
from planaria.protocol.messages.client_api import LOCATE, Locate
from planaria.protocol.security.tokens import NODE, Signer, token_of
from planaria.protocol.transport import shard_download, stalls, upload_watch
from support.harness import KIB, MIB, PLANARIA, noise, until

HOUR_SECONDS = 3600


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    clocks = tmp_path_factory.mktemp("clocks")

    def prepare(cluster):
        cluster.clocks = {
            name: clocks / name for name in ("coordinator", *(f"node-{number}" for number in range(1, 6)))
        }
        for name, path in cluster.clocks.items():
            path.write_text("0")
            cluster.injections[name].append(("clock_from", str(path)))
            if name != "coordinator":  # so that only an expired grant makes a node ask for the time again
                cluster.injections[name].append(("no_periodic_registration",))

    settings = SHORT_TIMEOUTS | {"lease_seconds": 1.5}
    with launcher.cluster(tmp_path_factory.mktemp("absences"), 5, prepare=prepare, **settings) as cluster:
        yield cluster  # its default bucket is 2+3


@pytest.fixture
def cluster(shared):
    yield shared
    shared.local.up()
    shared.client.delete_folder("default")
    shared.await_health()


def set_clock(cluster, name, wrong_by_seconds):
    temporary = cluster.clocks[name].with_suffix(".new")
    temporary.write_text(str(wrong_by_seconds))
    temporary.replace(cluster.clocks[name])


def staged_shards(cluster):
    return [path for node in cluster.nodes for path in cluster.data_dir(node).staging.iterdir()]


@contextmanager
def half_written(cluster, address, data):
    """A `planaria put` that has been given half of its input, and has sent some of that."""
    with subprocess.Popen(
        [*PLANARIA, "put", "-", address, "--retry-for", "2"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env={"PLANARIA_HOME": str(cluster.home)},
    ) as put:
        try:
            put.stdin.write(data[: len(data) // 2])
            put.stdin.flush()
            until(lambda: len(staged_shards(cluster)) == 5, "the upload to begin")
            yield put
        finally:
            put.kill()


def test_with_more_than_m_nodes_down_nothing_is_deleted(cluster):
    objects = {f"default/{size}": noise(size) for size in (0, 500, 200 * KIB)}
    for address, data in objects.items():
        cluster.client.put(address, data)
    (stays, path), *others = cluster.files(f"default/{200 * KIB}")
    down = [node for node, _ in others]
    before = {node: cluster.stored(node) for node in cluster.nodes}
    cluster.kill(*down)
    corrupt.flip_block(path)
    cluster.await_state(down, "lost")
    report = cluster.json("scrub", code=1)
    assert ([finding["node"] for finding in report["damaged"]], report["unchecked"]) == ([stays], 12)
    cluster.restart("coordinator", stays)  # which has the inventory reconciled
    cluster.cli("repair", "run", code=4)
    assert cluster.status().objects.unreadable == 3
    assert {node: cluster.stored(node) for node in cluster.nodes} == before
    cluster.start(*down)
    assert all(cluster.client.get(address) == data for address, data in objects.items())


def test_a_client_dies_halfway_through_an_overwrite(cluster):
    old = noise(2 * MIB)
    cluster.client.put("default/x", old)
    with half_written(cluster, "default/x", noise(4 * MIB)):
        assert cluster.client.get("default/x") == old
    cluster.await_health()
    assert cluster.client.get("default/x") == old


def test_a_client_dies_with_its_shards_stored_and_not_committed(cluster):
    old = noise(MIB)
    cluster.client.put("default/x", old)
    script = (
        "import os, planaria.client as c; c.Client().put('default/x', bytes(10**5), progress=lambda _: os._exit(9))"
    )
    assert subprocess.run([PLANARIA[0], "-P", "-c", script], env={"PLANARIA_HOME": str(cluster.home)}).returncode == 9
    assert sum(len(cluster.shard_files(node)) for node in cluster.nodes) == 10
    cluster.await_health()
    assert cluster.client.get("default/x") == old


def test_a_slow_put_outlasts_leases_scrubs_and_a_restart_of_the_coordinator(cluster):
    data = noise(4 * MIB)
    with half_written(cluster, "default/x", data) as put:
        cluster.restart("coordinator")
        outlasted_at = time.monotonic() + 3  # two leases
        until(lambda: cluster.in_session(admin.scrub) and time.monotonic() > outlasted_at)
        assert put.communicate(data[2 * MIB :]) and put.returncode == 0
    assert len(cluster.holders("default/x")) == 5
    assert cluster.client.get("default/x") == data


def test_a_client_that_wakes_after_its_lease_has_expired_is_told_so(cluster):
    old = noise(MIB)
    cluster.client.put("default/x", old)
    new = noise(24 * MIB)  # Half of it is more than the put keeps of a pipe, so it cannot start again.
    with half_written(cluster, "default/x", new) as put:
        put.send_signal(signal.SIGSTOP)
        until(lambda: not staged_shards(cluster), "the nodes to give up")
        put.send_signal(signal.SIGCONT)
        assert b"was not stored" in put.communicate(new[12 * MIB :])[1]
        assert put.returncode == 4
    assert cluster.client.get("default/x") == old


@pytest.fixture
def no_node_timeouts(monkeypatch):
    """A client that waited for a silent node would now wait for an hour."""
    monkeypatch.setattr(shard_download, "SILENCE_SECONDS", HOUR_SECONDS)
    monkeypatch.setattr(upload_watch, "GIVE_UP_AFTER_SECONDS", HOUR_SECONDS)
    monkeypatch.setattr(stalls, "SPARE_AFTER_SECONDS", 3)
    for route in (node_api.READ_SMALL, node_api.WRITE_SMALL):
        monkeypatch.setitem(vars(route), "timeout_seconds", route.timeout_seconds + HOUR_SECONDS)  # a route is frozen


@pytest.mark.parametrize("size", [500, 6 * MIB])
@pytest.mark.usefixtures("no_node_timeouts")
def test_a_silent_node_is_not_waited_for(cluster, size):
    """Each call begins while the coordinator still lists the node as up, and returns while it is still frozen."""
    data = noise(size)
    cluster.client.put("default/old", data)
    silent = cluster.holders("default/old")[0]
    with ThreadPoolExecutor() as pool, cluster.frozen(silent):
        get = pool.submit(cluster.client.get, "default/old")
        put = pool.submit(cluster.client.put, "default/new", data)
        status = pool.submit(cluster.status)
        until(lambda: get.done() and put.done() and status.done(), "the calls to return without the frozen node")
        assert put.result().size == size and status.result().nodes
        assert get.result() == cluster.client.get("default/new") == data


def test_the_last_acknowledged_write_wins_whatever_the_clocks_say(cluster):
    for name, wrong_by in (("node-1", 3600), ("node-2", -3600), ("node-3", 30 * 86_400), ("node-4", -30 * 86_400)):
        set_clock(cluster, name, wrong_by)
    cluster.restart("node-3")
    for number, wrong_by in enumerate((3600, 0, -3600, 7200, 0)):
        set_clock(cluster, "coordinator", wrong_by)
        for size in (500, 200 * KIB):
            data = noise(size, number)
            cluster.client.put(f"default/{size}", data)
            assert cluster.client.get(f"default/{size}") == data
            assert len(cluster.holders(f"default/{size}")) == 5
    set_clock(cluster, "coordinator", -86_400)  # every token now seems to have expired, until the nodes ask the time

    def readable():
        with suppress(Unavailable):
            return cluster.client.get("default/500")

    until(readable, "the nodes to ask a coordinator for the time")
    cluster.client.delete("default/500")
    cluster.cut_power("coordinator", *cluster.nodes)
    cluster.local.up()
    assert cluster.client.get(f"default/{200 * KIB}") == data
    with pytest.raises(NotFound):
        cluster.client.get("default/500")


def test_a_read_outlasts_its_grant(cluster):
    data = noise(200 * KIB)
    cluster.client.put("default/x", data)

    async def read(session):
        located = await session.call(LOCATE, Locate("default", "x"))
        signer = Signer(token_of(cluster.local.home.load().key, NODE))
        expired = structs.replace(located, grant=signer.grant("read", located.info.version, 0, now=0))
        return b"".join([piece async for piece in ObjectReader(session, expired, inclusive_range(None, None), None)])

    assert cluster.in_session(read) == data
