"""Rounds between sites: their edges, and what a bad, dead or absent party costs. benchmarks/ counts on the links."""

import json
from itertools import combinations

import psutil
import pytest
from faults import corrupt
from planaria.codec import Code
from support.harness import KIB, MIB, noise, until

NODES = ["a1", "a2", "a3", "b1", "b2", "b3", "c1", "c2"]
THREE_SITES = json.dumps({"nodes": {name: {"domain": name[0]} for name in NODES}})
ONE_A_SITE = json.dumps({"nodes": {name: {"domain": f"site-{name}"} for name in NODES}})
ADDRESS = "default/x"
SMALL_DATA = noise(2 * MIB + 100 * KIB)
LARGE_DATA = noise(24 * MIB)


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    settings = {"silence_seconds": 1, "stall_seconds": 2, "wait_seconds": 0.1}
    with launcher.cluster(tmp_path_factory.mktemp("sites"), topology=THREE_SITES, paused=True, **settings) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    shared.before = shared.status()
    yield shared
    shared.pause_repair()
    shared.limit_repair(0)
    shared.local.up()
    shared.await_state(NODES, "up")
    for bucket in shared.client.buckets():
        shared.client.delete_folder(bucket.name)
    until(lambda: not shared.status().repair.running, "the jobs to end")


def wipe(cluster, *names):
    cluster.kill(*names, wipe=True)
    cluster.start(*names)
    cluster.await_state(names, "up")


def events(cluster):
    return [event for event in cluster.status().events if event.time > cluster.before.events[-1].time]


def rounds(cluster):
    return [event.job for event in events(cluster) if event.job]


def crossed(cluster, data):
    """As shares of the object: by the nodes' counts, and what Reed-Solomon is said to send."""
    before = cluster.before.repair
    now = cluster.status().repair
    ours = now.cross_site_bytes - before.cross_site_bytes
    return ours / len(data), (now.rs_cross_site_bytes - before.rs_cross_site_bytes) / len(data)


def crossing_edges(job):
    return sorted((edge.source, edge.target) for edge in job.edges if edge.source_site != edge.target_site)


def mixers(job):
    return sorted({edge.source for edge in job.edges} & {edge.target for edge in job.edges} - set(job.targets))


def assert_new_shards_decode(cluster, data, newcomers, address=ADDRESS):
    others = [name for name in cluster.holders(address) if name not in newcomers]
    for rest in list(combinations(others, 4 - len(newcomers)))[::7]:
        assert cluster.client.get(address, nodes=[*newcomers, *rest]) == data


def round_past(cluster, share, *, lost, bytes_per_second):
    """Wipes these nodes and starts a slow repair. Returns its job, once so much of it has crossed between sites."""
    wipe(cluster, *lost)
    cluster.limit_repair(bytes_per_second)
    cluster.pause_repair(False)

    def has_come_far_enough(job):
        crossing = [edge for edge in job.edges if edge.source_site != edge.target_site]
        return crossing and all(edge.done_bytes > share * edge.total_bytes for edge in crossing)

    (job,) = until(lambda: list(filter(has_come_far_enough, cluster.status().repair.running)), "a round under way")
    return job


@pytest.mark.parametrize(
    ("lost", "jobs", "ours", "reed_solomon"),
    [
        (["a1"], 1, 0.25, 0.5),
        (["b1", "b2"], 1, 0.5, 0.75),
        (["a1", "c1"], 2, 0.5, 0.75),
        (["a1", "a2", "a3"], 1, 0.75, 1),
        (["a1", "a2", "b1", "c1"], 1, 1.25, 1.25),  # only k are left, so a hub decodes
    ],
)
def test_a_loss_sends_what_was_planned_between_sites(cluster, lost, jobs, ours, reed_solomon):
    cluster.client.put(ADDRESS, SMALL_DATA)
    wipe(cluster, *lost)
    cluster.repair()
    assert crossed(cluster, SMALL_DATA) == pytest.approx((ours, reed_solomon), rel=0.01)
    assert len(rounds(cluster)) == jobs
    edges = [edge for job in rounds(cluster) for edge in job.edges if edge.source_site != edge.target_site]
    published = {(edge.source, edge.broker): edge.total_bytes for edge in edges}
    assert sum(published.values()) == pytest.approx(ours * len(SMALL_DATA), rel=0.01)
    assert_new_shards_decode(cluster, SMALL_DATA, lost)


def test_reed_solomon_sends_partial_sums_and_many_small_objects_share_a_round(cluster):
    cluster.client.create_bucket("plain", Code.at(4, 4, "rs"))
    objects = {f"plain/{size}": noise(size) for size in (0, 1, 999, 100 * KIB, 300 * KIB, MIB + 1)}
    for address, data in objects.items():
        cluster.client.put(address, data)
    wipe(cluster, "b3")
    cluster.repair()
    assert crossed(cluster, b"".join(objects.values())) == pytest.approx((0.25, 0.5), rel=0.01)
    for address, data in objects.items():
        assert cluster.client.get(address, nodes=["b3", "a1", "a2", "c2"]) == data


@pytest.mark.parametrize("damage", [corrupt.flip_block, corrupt.forge])
def test_a_bad_helper_behind_a_relay_is_named_and_spoils_no_newcomer(cluster, damage):
    cluster.client.put(ADDRESS, SMALL_DATA)
    damage(dict(cluster.files(ADDRESS))["b2"], 1)
    wipe(cluster, "c1", "c2")  # which takes every shard of the other two sites
    cluster.repair()
    assert "found damage in 1 segment, on b2" in [event.text for event in events(cluster)]
    assert_new_shards_decode(cluster, SMALL_DATA, ["c1", "c2", "b2"])


@pytest.mark.parametrize("fault", ["killed", "wiped", "hung"])
def test_a_round_goes_on_without_its_relay_and_keeps_what_has_crossed(cluster, fault):
    cluster.client.put(ADDRESS, LARGE_DATA)
    job = round_past(cluster, 0.5, lost=["a1"], bytes_per_second=2 * MIB)
    (mixer,) = mixers(job)
    with cluster.frozen(mixer):
        if fault == "killed":
            cluster.kill(mixer)
        if fault == "wiped":
            wipe(cluster, mixer)
        cluster.limit_repair(0)
        until(lambda: rounds(cluster), "the round to end", seconds=120)
    ended = rounds(cluster)[0]
    assert ended.id == job.id
    assert mixer not in ended.sources
    assert not [event for event in events(cluster) if "avoids" in event.text and mixer not in event.text]
    in_flight = 2 * MIB / len(LARGE_DATA)
    assert 0.25 <= ended.cross_site_bytes / len(LARGE_DATA) < 0.25 + in_flight < 0.25 * 1.5
    assert cluster.client.get(ADDRESS, nodes=["a1", *[name for name in NODES[1:] if name != mixer][2:5]]) == LARGE_DATA


def test_a_round_goes_on_without_a_relay_that_is_the_next_sites_newcomer(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    job = round_past(cluster, 0.3, lost=["a1", "b1"], bytes_per_second=2 * MIB)
    (mixer,) = mixers(job)
    assert mixer in {"a1", "b1"}
    cluster.kill(mixer)
    cluster.limit_repair(0)
    assert until(lambda: rounds(cluster), "the round to end")[0].id == job.id


def test_a_round_goes_on_through_another_broker(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    job = round_past(cluster, 0.3, lost=["a1"], bytes_per_second=2 * MIB)
    (broker,) = (child for child in psutil.Process(cluster.local.pid("a1")).children() if child.name() == "nats-server")
    broker.suspend()
    try:
        cluster.limit_repair(0)
        (ended,) = until(lambda: rounds(cluster), "the round to end", seconds=120)
    finally:
        broker.resume()
    assert ended.id == job.id
    assert ended.broker != job.broker
    assert_new_shards_decode(cluster, LARGE_DATA, ["a1"])


def test_a_newcomer_that_cannot_reach_its_broker_fails_the_round_and_no_audit(cluster):
    cluster.client.put(ADDRESS, SMALL_DATA)
    cluster.injections["a1"] = [("own_broker_out_of_reach",)]
    try:
        wipe(cluster, "a1")
        result = cluster.cli("repair", "run")
    finally:
        cluster.injections.clear()
        cluster.restart("a1")
    assert "audit" not in result.text + result.stderr
    assert [event for event in events(cluster) if "avoids a broker" in event.text]
    assert_new_shards_decode(cluster, SMALL_DATA, ["a1"])


def test_a_round_waits_out_its_relays_absence(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    job = round_past(cluster, 0.3, lost=["c1", "c2"], bytes_per_second=4 * MIB)
    mixer = mixers(job)[0]
    with cluster.frozen(mixer):
        until(lambda: any(mixer in job.waiting_for for job in cluster.status().repair.running), "the wait to show")
    cluster.limit_repair(0)
    until(lambda: rounds(cluster), "the round to end")
    assert [(ended.id, ended.sources) for ended in rounds(cluster)] == [(job.id, job.sources)]
    assert crossed(cluster, LARGE_DATA)[0] == pytest.approx(0.5, rel=0.1)


def test_a_round_is_repeated_if_its_audit_is_left_with_only_k_older_shards(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    cluster.kill("c1", "c2")
    cluster.await_state(["c1", "c2"], "down")
    job = round_past(cluster, 0.1, lost=["a1"], bytes_per_second=4 * MIB)
    (victim,) = {"b1", "b2", "b3"} - set(job.sources)
    cluster.kill(victim)
    cluster.limit_repair(0)
    (ended,) = until(lambda: rounds(cluster), "a round to end")
    assert ended.id != job.id
    assert len(ended.sources) == 4
    assert cluster.client.get(ADDRESS, nodes=[*ended.targets, *ended.sources[1:]]) == LARGE_DATA


def test_lone_newcomers_cooperate(cluster, tmp_path):
    (tmp_path / "topology.json").write_text(ONE_A_SITE)
    cluster.cli("topology", "apply", tmp_path / "topology.json")
    cluster.client.put(ADDRESS, LARGE_DATA)
    wipe(cluster, "a1", "b1")
    cluster.repair()
    (job,) = rounds(cluster)
    assert {("a1", "b1"), ("b1", "a1")} <= set(crossing_edges(job))
    assert crossed(cluster, LARGE_DATA) == pytest.approx((0.875, 1.25), rel=0.01)
    assert_new_shards_decode(cluster, LARGE_DATA, ["a1", "b1"])
