"""Repair rounds that go wrong: nothing bad is committed, and the repair ends later."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import pytest
from faults import corrupt
from faults.launcher import SHORT_TIMEOUTS
from faults.links import LossyLink, ThrottledLink, relay
from planaria.client import admin
from planaria.codec import Code
from support.harness import KIB, MIB, noise, until


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    with launcher.cluster(tmp_path_factory.mktemp("rounds"), 7, paused=True, **SHORT_TIMEOUTS) as cluster:
        cluster.client.create_bucket("five", "2+3")
        cluster.client.create_bucket("plain", Code.at(2, 3, "rs"))
        yield cluster


@pytest.fixture
def cluster(shared):
    yield shared
    shared.local.up()
    shared.pause_repair()
    shared.limit_repair(0)
    for bucket in shared.client.buckets():
        shared.client.delete_folder(bucket.name)
    shared.await_health()


def every_k_decode(cluster, address, data):
    for nodes in combinations(cluster.holders(address), cluster.client.stat(address).k):
        assert cluster.client.get(address, nodes=nodes) == data, nodes


@pytest.mark.parametrize("bucket", ["five", "plain"])
@pytest.mark.parametrize("damage", [corrupt.flip_block, corrupt.forge])
@pytest.mark.parametrize("losses", [1, 2])
def test_a_bad_helper_is_named_and_spoils_no_newcomer(cluster, bucket, damage, losses):
    address = f"{bucket}/x"
    data = noise(MIB + 100 * KIB)
    cluster.client.put(address, data)
    (helper, path), *others = cluster.files(address)
    damage(path, 1)
    bad = cluster.copies(address)[0]
    cluster.kill(*(node for node, _ in others[-losses:]))
    began = cluster.status().events[-1].time
    events = [event.text for event in cluster.repair().events if event.time > began]
    every_k_decode(cluster, address, data)
    assert f"found damage in 1 segment, on {helper}" in events
    assert bad not in cluster.copies(address)


def test_with_k_helpers_and_one_of_them_wrong_nothing_is_committed(cluster):
    data = noise(200 * KIB)
    cluster.client.put("five/x", data)
    files = cluster.files("five/x")
    before = cluster.copies("five/x")
    corrupt.forge(files[0][1])
    cluster.kill(*(node for node, _ in files[2:]))
    result = cluster.cli("repair", "run", code=4)
    assert "five/x is damaged" in (result).stderr + result.text
    assert cluster.copies("five/x") == before[:2]
    cluster.local.up()
    assert [finding.node for finding in cluster.in_session(admin.scrub).damaged] == [files[0][0]]
    cluster.repair()
    every_k_decode(cluster, "five/x", data)


def test_a_draw_that_loses_rank_is_not_used(cluster):
    cluster.injections["coordinator"] = [("singular_draws", 5)]
    cluster.restart("coordinator")
    data = noise(200 * KIB)
    cluster.client.put("five/x", data)
    cluster.kill(cluster.holders("five/x")[0])
    cluster.repair()
    every_k_decode(cluster, "five/x", data)
    cluster.injections.clear()
    cluster.restart("coordinator")


@pytest.mark.parametrize("victim", ["helper", "newcomer", "broker", "coordinator"])
def test_a_process_is_killed_in_mid_round(cluster, victim):
    data = noise(4 * MIB)
    cluster.client.put("five/x", data)
    before = cluster.copies("five/x")
    cluster.kill(before[0][0])
    cluster.limit_repair(400 * KIB)
    cluster.pause_repair(False)
    (job,) = until(lambda: [job for job in cluster.status().repair.running if job.done_bytes], "a round under way")
    name = {"helper": job.sources[0], "newcomer": job.targets[0]}.get(victim, victim)
    cluster.kill(name)
    cluster.start(name)
    assert set(cluster.copies("five/x")) <= set(before)
    cluster.limit_repair(0)
    until(lambda: cluster.status().objects.healthy, "the repair to end by itself")
    assert not [event.text for event in cluster.status().events if "has not answered for" in event.text]
    every_k_decode(cluster, "five/x", data)


def test_chunks_and_acknowledgements_dropped_doubled_reordered_and_garbled(cluster):
    data = noise(8 * MIB)
    cluster.client.put("five/x", data)
    cluster.kill(*cluster.holders("five/x")[:2])
    lossy = LossyLink(seed=1)
    with relay(cluster.local.home.load().ports["broker"], ThrottledLink(), lossy) as port:
        cluster.environment["coordinator"]["PLANARIA_BROKERS"] = f"mqtt://127.0.0.1:{port}"
        cluster.restart("coordinator")
        cluster.environment.clear()
        cluster.repair()
    cluster.restart("coordinator")
    assert all(lossy.injected[kind] for kind in ("dropped", "doubled", "late", "garbled"))
    every_k_decode(cluster, "five/x", data)


def test_one_unreadable_object_holds_up_none_of_a_hundred(launcher, tmp_path):
    with launcher.cluster(tmp_path, 4, paused=True, **SHORT_TIMEOUTS) as cluster:
        objects = {f"default/{number}": noise(number * KIB) for number in range(1, 101)}
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(cluster.client.put, objects, objects.values()))
        *damaged, (last, _) = cluster.files("default/80")[1:]
        for _, path in damaged:
            corrupt.flip_block(path)
        cluster.kill(last, wipe=True)
        cluster.start(last)
        result = cluster.cli("repair", "run", code=4)
        assert "Unreadable: default/80" in (result).stderr + result.text
        assert cluster.json("status", code=None)["objects"] == {"healthy": 99, "degraded": 0, "unreadable": 1}
        del objects["default/80"]
        for address, data in objects.items():
            assert cluster.client.get(address, nodes=[last, damaged[0][0]]) == data


def test_too_few_newcomers_take_what_they_can(cluster):
    data = noise(200 * KIB)
    cluster.client.put("five/x", data)
    holders = cluster.holders("five/x")
    cluster.kill(*holders[:3])
    result = cluster.cli("repair", "run", code=4)
    assert "Add 1 node" in (result).stderr + result.text
    assert set(cluster.holders("five/x")) == set(cluster.nodes) - set(holders[:3])
    every_k_decode(cluster, "five/x", data)
