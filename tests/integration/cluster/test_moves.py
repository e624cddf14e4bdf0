"""Growing, shrinking and moving a running cluster, also under writes, deletes and restarts."""

import asyncio
import itertools
import os
import random
import signal
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from planaria.client import AsyncClient, NotFound, Unavailable
from planaria.protocol.messages import client_api
from support.harness import KIB, MIB, PLANARIA, noise, popen, running, until


def fill(cluster, count, size):
    async def work():
        async with AsyncClient(cluster.home) as client:
            for start in range(0, count, 32):
                numbers = range(start, min(count, start + 32))
                await asyncio.gather(*(client.put(f"default/{number}", noise(size, number)) for number in numbers))

    asyncio.run(work())


def locations(cluster, count):
    return {
        (number, shard.index): shard.node
        for number in range(count)
        for shard in cluster.client.stat(f"default/{number}").shards
        if shard.state == "ok"
    }


def test_an_eleventh_node_gets_its_share_and_no_more_moves(tmp_path):
    with running(tmp_path) as cluster:
        fill(cluster, 128, 4 * KIB)
        before = locations(cluster, 128)
        plan = cluster.json("cluster", "add")
        after = locations(cluster, 128)
        moved = [after[shard] for shard in before if after[shard] != before[shard]]
        assert set(moved) == {"node-11"}
        assert 0.8 <= len(moved) / (len(before) / 11) <= 1.2
        assert sum(move["shards"] for move in plan["moves"]) == len(moved)
        assert cluster.json("rebalance")["moves"] == []
        assert all(cluster.client.get(f"default/{number}") == noise(4 * KIB, number) for number in range(128))


@contextmanager
def churning(cluster):
    """Put, overwrite and delete from several threads, and in the end compare every key with what was acknowledged."""
    possible = {}
    failures = []
    stop = threading.Event()

    def churn(writer):
        rng = random.Random(writer)
        while not stop.is_set():
            address = f"default/churn/{writer}/{rng.randrange(12)}"
            value = None if rng.random() < 0.25 else rng.randbytes(rng.choice([10, 5 * KIB, 200 * KIB]))
            try:
                if value is None:
                    cluster.client.delete(address)
                else:
                    cluster.client.put(address, value)
                possible[address] = [value]
            except NotFound:
                if None not in possible.get(address, [None]):
                    failures.append(f"{address} was lost")
                possible[address] = [None]
            except Unavailable:
                possible[address] = [*possible.get(address, [None]), value]
            except Exception as error:
                failures.append(repr(error))
            stop.wait(0.02)

    threads = [threading.Thread(target=churn, args=(writer,)) for writer in range(3)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not failures
    listed = {f"default/{entry.key}" for entry in cluster.client.objects("default/churn/")}
    assert len(possible) > 10 and listed <= possible.keys()
    for address, values in possible.items():
        assert (cluster.client.get(address) if address in listed else None) in values, address


def test_adding_draining_and_moving_under_writes_and_restarts(tmp_path):
    def racks(names):
        return "nodes:\n" + "".join(f"  {name}: {{domain: rack-{index % 2}}}\n" for index, name in enumerate(names))

    with running(tmp_path / "home", 4) as cluster:
        fill(cluster, 24, 300 * KIB)
        with churning(cluster):
            cluster.cli("cluster", "add", 2)
            cluster.limit_repair(200 * KIB)
            cluster.cli("node", "drain", "node-1", "--no-wait")
            (job,) = until(lambda: cluster.status().repair.running, "a copy to run")
            cluster.kill("coordinator", job.targets[0])
            cluster.local.up()
            assert cluster.status().repair.moving
            cluster.limit_repair(0)
            until(lambda: not cluster.status().repair.moving, "the move to end by itself")
            (tmp_path / "racks.yaml").write_text(racks(cluster.nodes[1:]))
            cluster.cli("topology", "apply", tmp_path / "racks.yaml")
        cluster.repair()
        cluster.cli("rebalance")  # for what was written to other nodes while a node was down
        assert cluster.json("rebalance")["moves"] == []
        assert {"rack-0", "rack-1"} == set(cluster.status().buckets[0].survives.domains)
        until(lambda: cluster.status().nodes[0].used_bytes == 0, "the drained node to be empty")
        cluster.cli("node", "forget", "node-1")
        assert cluster.local.pid("node-1") is None and "node-1" not in [node.name for node in cluster.status().nodes]
        assert all(cluster.client.get(f"default/{number}") == noise(300 * KIB, number) for number in range(24))
        assert cluster.json("scrub")["damaged"] == []
        cluster.client.delete_folder("default")
        until(lambda: not any(node.used_bytes for node in cluster.status().nodes), "every shard to go")


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    disks = {"small-1": "40MiB", "small-2": "40MiB", "big-1": "80MiB", "big-2": "80MiB", "big-3": "80MiB"}
    topology = "nodes:\n" + "".join(f"  {name}: {{disk: {disk}}}\n" for name, disk in disks.items())
    with running(tmp_path_factory.mktemp("home"), topology=topology) as cluster:
        cluster.client.delete_bucket("default")
        cluster.client.create_bucket("default", "1+1")
        fill(cluster, 64, 100 * KIB)
        yield cluster


def test_use_follows_capacity(uneven):
    shares = Counter(locations(uneven, 64).values())
    assert shares == {"small-1": 16, "small-2": 16, "big-1": 32, "big-2": 32, "big-3": 32}


def test_a_move_can_be_stopped_and_a_drain_undone(uneven):
    before = locations(uneven, 64)
    assert uneven.json("node", "drain", "big-1", "--dry-run")["bytes"] == 32 * 100 * KIB
    assert not uneven.status().repair.moving
    uneven.limit_repair(KIB)  # so slow that only stopping ends a copy
    environment = {**os.environ, "PLANARIA_HOME": str(uneven.home)}
    with popen([*PLANARIA, "node", "drain", "big-1"], env=environment, stdout=subprocess.PIPE) as drain:
        until(lambda: uneven.status().repair.running, "a copy to run")
        drain.send_signal(signal.SIGINT)
    assert not uneven.status().repair.moving
    until(lambda: not uneven.status().repair.running, "the copy to stop")
    uneven.limit_repair(0)
    uneven.cli("node", "drain", "big-1", "--undo")
    assert Counter(locations(uneven, 64).values()) == Counter(before.values())


def test_a_drain_that_someone_else_stops_does_not_claim_to_be_done(uneven):
    uneven.limit_repair(KIB)
    with ThreadPoolExecutor() as pool:
        drain = pool.submit(uneven.cli, "node", "drain", "big-1", code=4)
        until(lambda: uneven.status().repair.running, "a copy to run")
        uneven.cli("rebalance", "--stop")
        assert "stopped" in drain.result().stderr and "needs" not in drain.result().stderr
    uneven.limit_repair(0)
    uneven.cli("node", "drain", "big-1", "--undo")


def test_a_move_waits_only_for_puts_that_it_affects_and_says_so(uneven):
    lease = uneven.call(client_api.BEGIN, client_api.Begin("default", "slow"))
    uneven.cli("rebalance")
    name = lease.targets[0].node
    uneven.cli("node", "drain", name, "--no-wait")
    until(
        lambda: "The rebalance waits for 1 put that began before it." in uneven.status().notes, "a note about the put"
    )
    uneven.call(client_api.ABANDON, client_api.LeaseRef("default", lease.segment.id))
    until(lambda: not uneven.status().repair.moving, "the move to end")
    uneven.cli("node", "drain", name, "--undo")


def test_a_full_node_gets_no_more(uneven):
    """How many objects fit depends on the first group, which is random. tests/unit has that, for every first group."""
    with pytest.raises(Unavailable, match="room"):
        for number in range(100):
            uneven.client.put(f"default/large/{number}", bytes(9 * MIB))

    assert number >= 14  # of the 16 that would fit if nothing else were there

    def is_full():
        """The shards of a failed attempt take up room for a moment, so a refusal need not be the last."""
        with suppress(Unavailable):
            uneven.client.put(f"default/large/{next(numbers)}", bytes(9 * MIB))
            return False
        return sum(node.free_bytes > 10 * MIB for node in uneven.status().nodes) < 2

    numbers = itertools.count(number)
    until(is_full, "puts to go on until no two nodes could take another object", poll_seconds=0.5)
    for node in uneven.status().nodes:
        assert node.used_bytes <= (40 if node.name.startswith("small") else 80) * MIB
    assert uneven.status().objects.unreadable == 0
