"""Converting a bucket, with what may race it, and with crashes and lost catalogs in its midst.

The tests share one cluster. Those that the suite has no time for are marked `soak`.
"""

import os
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from faults import corrupt
from faults.launcher import SHORT_TIMEOUTS
from planaria.client import BadRequest, admin
from planaria.client.sources import source_of
from planaria.client.writer import PutOptions, write
from planaria.codec import Code
from planaria.node.salvage.run import salvage
from planaria.node.storage.shard_reader import read_metadata
from planaria.protocol.ids import extent_key, new_id
from planaria.protocol.messages import client_api as api
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import KIB, MIB, noise, until

SEGMENT_BYTES = 3 * MIB
OBJECTS = {
    "empty": b"",
    "byte": b"x",
    "row, then file": noise(90 * KIB),
    "one stripe and a bit": noise(MIB + 7),
    "three segments": noise(8 * MIB),
}
LARGE = {"large": noise(8 * MIB, seed=1)}


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    def prepare(cluster):
        cluster.gate = cluster.home / "gate"
        cluster.deaf = lambda node: cluster.home / f"{node}.deaf"
        cluster.injections["coordinator"].append(("conversions_gated_by", str(cluster.gate)))
        for number in range(1, 6):
            cluster.injections[f"node-{number}"].append(("recodes_wrongly_while", str(cluster.home / "wrong")))
            cluster.injections[f"node-{number}"].append(("notices_fail_while", str(cluster.deaf(f"node-{number}"))))

    settings = SHORT_TIMEOUTS | {"segment_bytes": SEGMENT_BYTES, "grace_seconds": 600}
    with launcher.cluster(tmp_path_factory.mktemp("conversion"), 5, prepare=prepare, **settings) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    """With the bucket `b`, of 3+2. In the end it is emptied, and no shard may be left."""
    shared.client.create_bucket("b", "3+2")
    yield shared
    shared.gate.unlink(missing_ok=True)
    shared.local.up()
    shared.client.delete_folder("b/")
    shared.client.delete_bucket("b")
    shared.await_health()


def fill(cluster, objects):
    for key, data in objects.items():
        cluster.client.put(f"b/{key}", data, metadata={"name": key})
    return infos(cluster, objects)


def infos(cluster, keys):
    return {key: cluster.call(api.LOCATE, api.Locate("b", key, offset=None)).info for key in keys}


def check(cluster, objects):
    assert {listed.key for listed in cluster.client.objects("b")} == objects.keys()
    assert [key for key, data in objects.items() if cluster.client.get(f"b/{key}") != data] == []


def codes(cluster, key):
    return cluster.codes(f"b/{key}")


def conversion(cluster):
    (status,) = cluster.status().conversions
    return status


def hold(cluster, code, after=0):
    """Begin a conversion, and return once `after` segments are converted and the next has its new shards."""
    held = cluster.gate.with_suffix(".held")
    cluster.gate.write_text(str(after))
    before = cluster.client.convert_bucket("b", code, wait=False).segments
    until(lambda: conversion(cluster).remaining_segments == before - after, "the first segments")
    held.unlink(missing_ok=True)
    until(held.exists, "a batch to be written")


def finish(cluster):
    cluster.gate.unlink(missing_ok=True)
    cluster.client.convert_bucket("b")
    cluster.await_health()


def rebuild(cluster):
    until(lambda: cluster.status().halted, "the catalog to halt")
    return cluster.in_session(admin.rebuild_catalog)


def put_part(cluster, upload, number, data):
    begin = api.Begin("b", upload.key, upload=upload.id, part=number)
    return number, cluster.in_session(lambda session: write(session, begin, source_of(data), PutOptions())).etag


def test_the_command_shows_the_cost_and_changes_nothing_but_the_shards(cluster):
    before = fill(cluster, OBJECTS)
    size = sum(map(len, OBJECTS.values()))
    assert "needs 8 nodes" in cluster.cli("bucket", "set", "b", "--code", "6+2", code=2).stderr
    cost = cluster.json("bucket", "set", "b", "--code", "2+2", "--dry-run")
    assert (cost["size"], cost["stored_bytes_after"]) == (size, 2 * size)
    assert cluster.client.bucket("b").code == Code.at(3, 2)

    assert "Done." in cluster.cli("bucket", "set", "b", "--code", "2+2").text
    assert {code for key in OBJECTS for code in codes(cluster, key)} == {"2+2"}
    assert infos(cluster, OBJECTS) == before
    cluster.await_health()
    with pytest.raises(BadRequest, match="takes no code"):
        cluster.client.convert_bucket("b", "2+2", placement="cost")
    cluster.kill(*cluster.holders("b/byte")[:2])
    check(cluster, OBJECTS)


def test_reads_writes_and_deletes_that_race_it(cluster):
    objects = LARGE | {"deleted": noise(200 * KIB), "replaced": noise(200 * KIB, seed=1)}
    fill(cluster, {key: objects[key] for key in ("deleted", "replaced")})
    upload = cluster.call(api.CREATE_UPLOAD, api.Upload("b", "parts", new_id()))
    parts = [put_part(cluster, upload, 1, noise(MIB))]
    hold(cluster, "2+2")
    assert any(note.startswith("Converting b to 2+2") for note in cluster.status().notes)
    cluster.client.delete("b/deleted")
    cluster.client.put("b/replaced", b"new")
    fill(cluster, LARGE)
    cluster.gate.unlink()
    cluster.client.convert_bucket("b")
    assert (conversion(cluster).remaining_segments, conversion(cluster).upload_bytes) == (0, MIB)

    parts.append(put_part(cluster, upload, 2, b"the end"))
    cluster.call(api.COMPLETE_UPLOAD, api.Complete("b", "parts", upload.id, parts))
    stream = cluster.client.stream("b/large")
    first = next(stream)
    cluster.client.convert_bucket("b", "2+3", point="mt")
    cluster.await_health()  # so the shards that the reader has located are gone
    assert first + b"".join(stream) == LARGE["large"]
    assert codes(cluster, "parts") == ["2+3", "2+3"]
    check(cluster, LARGE | {"replaced": b"new", "parts": noise(MIB) + b"the end"})


def test_a_lost_catalog_and_a_salvage_in_its_midst(cluster, tmp_path):
    before = fill(cluster, LARGE)
    hold(cluster, "2+2", after=1)
    assert sorted(codes(cluster, "large")) == ["2+2", "3+2", "3+2"]
    check(cluster, LARGE)
    cluster.kill("coordinator", wipe=True)
    cluster.kill(*cluster.nodes)
    for node in cluster.nodes:
        shutil.copytree(cluster.data_dir(node).path, tmp_path / "disks" / node)
    # The segment that has both codes is damaged so that neither gives all of it.
    files = [(read_metadata(path), path) for path in (tmp_path / "disks").glob("*/shards/*/*")]
    counts = Counter(extent_key(shard.segment.id) for shard, _ in files)
    for shard, path in files:
        if counts[extent_key(shard.segment.id)] == 5 + 4:
            corrupt.flip_block(path, number=shard.segment.code.k - 2)
    assert 5 + 4 in counts.values()
    assert salvage([tmp_path / "disks"], tmp_path / "out").objects == 1
    assert (tmp_path / "out" / "b" / "large").read_bytes() == LARGE["large"]

    cluster.local.up()
    result = rebuild(cluster)
    assert (result.objects, result.in_doubt) == (1, 0)
    check(cluster, LARGE)
    finish(cluster)
    assert codes(cluster, "large") == ["2+2"] * 3
    assert infos(cluster, LARGE) == before


def test_wrong_new_shards_replace_nothing(cluster):
    objects = {"small": noise(KIB)}
    fill(cluster, objects)
    (cluster.home / "wrong").touch()
    cluster.client.convert_bucket("b", "2+2", wait=False)
    until(lambda: "audit" in str(cluster.status().conversions) or codes(cluster, "small") != ["3+2"], "a batch")
    (cluster.home / "wrong").unlink()
    assert not cluster.in_session(admin.scrub).damaged
    finish(cluster)
    check(cluster, objects)


@pytest.mark.soak
def test_a_spare_encoding_stays_until_the_catalogs_is_whole(cluster):
    objects = {"one": noise(MIB)}
    fill(cluster, objects)
    cluster.pause_repair()
    hold(cluster, "2+3")
    cluster.kill("coordinator", "node-1", wipe=True)
    cluster.start("coordinator", "node-1")
    rebuild(cluster)
    cluster.in_session(admin.scrub)  # which reconciles every node
    until(lambda: sum(node.unknown_shards for node in cluster.status().nodes) == 4, "the spares to be counted")
    assert sum(len(cluster.stored(node)) for node in cluster.nodes) == 8
    cluster.pause_repair(False)
    cluster.repair()
    finish(cluster)
    until(lambda: not any(node.unknown_shards for node in cluster.status().nodes), "the spares to be forgotten")
    check(cluster, objects)


@pytest.mark.soak
def test_the_old_shards_stay_until_the_new_holders_have_the_commit_record(cluster):
    cluster.client.convert_bucket("b", "1+1")
    for attempt in range(20):  # until the new shards go to other nodes than the old
        before = fill(cluster, {"one": noise(MIB, attempt)})
        cluster.await_health()
        old_holders = set(cluster.holders("b/one"))
        hold(cluster, Code.at(1, 1, "rs"))
        new_holders = {node for node in cluster.nodes if cluster.stored(node)} - old_holders
        if len(new_holders) == 2:
            break
        cluster.client.convert_bucket("b", Code.at(1, 1), wait=False)
    assert len(new_holders) == 2
    for node in new_holders:
        cluster.deaf(node).touch()
    cluster.gate.unlink()
    until(lambda: not any(map(cluster.stored, old_holders)) or cluster.status().conversions[0].blocked, "its end")
    cluster.kill("coordinator", wipe=True)
    for node in new_holders:
        cluster.deaf(node).unlink()
    cluster.start("coordinator")
    assert rebuild(cluster).in_doubt == 0
    assert infos(cluster, before) == before
    check(cluster, {"one": noise(MIB, attempt)})


@pytest.mark.soak
def test_every_change_of_point_and_placement(cluster):
    before = fill(cluster, OBJECTS)

    def segment_id():
        return cluster.segment("b/byte").id

    for change, keeps_shards in [
        ({"point": "rs"}, False),
        ({"placement": "latency"}, True),
        ({"placement": "spread"}, True),
        ({"placement": "cost"}, False),
        ({"code": "2+3", "placement": "latency"}, False),
        ({"point": "mt"}, False),
        ({"code": Code.at(3, 2), "placement": "spread"}, False),
    ]:
        old_id = segment_id()
        assert cluster.client.convert_bucket("b", **change).segments == 7
        assert (segment_id() == old_id) == keeps_shards, change
        cluster.await_health()
        check(cluster, OBJECTS)
    assert infos(cluster, OBJECTS) == before
    assert not cluster.in_session(admin.scrub).damaged


@pytest.mark.soak
@pytest.mark.parametrize("code", ["3+2", "1+2"])
def test_a_second_change_in_its_midst(cluster, code):
    fill(cluster, LARGE)
    hold(cluster, "2+2", after=1)
    assert cluster.client.convert_bucket("b", code, wait=False).segments == (1 if code == "3+2" else 3)
    finish(cluster)
    assert codes(cluster, "large") == [code] * 3
    check(cluster, LARGE)


@pytest.mark.soak
def test_a_put_that_began_with_the_old_code(cluster):
    data = noise(10 * MIB)
    reading, writing = os.pipe()
    with ThreadPoolExecutor() as pool, open(reading, "rb") as source:
        put = pool.submit(cluster.client.put, "b/slow", source)
        with open(writing, "wb") as sink:
            sink.write(data[: 5 * MIB])
            cluster.client.convert_bucket("b", "2+2", wait=False)
            sink.write(data[5 * MIB :])
        put.result()
    finish(cluster)
    assert set(codes(cluster, "slow")) == {"2+2"}
    check(cluster, {"slow": data})


@pytest.mark.soak
def test_a_power_cut_everywhere_before_a_commit(cluster):
    fill(cluster, LARGE)
    hold(cluster, "2+2", after=1)
    cluster.cut_power("coordinator", *cluster.nodes)
    cluster.local.up()
    check(cluster, LARGE)
    finish(cluster)
    check(cluster, LARGE)


@pytest.mark.soak
@pytest.mark.parametrize("away", [0, 2])
@pytest.mark.parametrize("after", [1, 3])
def test_a_catalog_from_before_the_conversion(cluster, tmp_path, after, away):
    upload = cluster.call(api.CREATE_UPLOAD, api.Upload("b", "parts", new_id()))
    parts = [put_part(cluster, upload, 1, noise(MIB))]
    fill(cluster, LARGE)
    cluster.back_up("coordinator", tmp_path / "backup")
    cluster.call(api.COMPLETE_UPLOAD, api.Complete("b", "parts", upload.id, parts))
    objects = LARGE | {"parts": noise(MIB)}
    before = infos(cluster, objects)
    hold(cluster, "2+3", after)
    cluster.restore("coordinator", tmp_path / "backup")
    cluster.kill(*cluster.nodes[:away])
    cluster.start("coordinator")
    assert rebuild(cluster).in_doubt == 0
    check(cluster, objects)
    cluster.local.up()
    finish(cluster)
    assert infos(cluster, objects) == before
    assert {code for key in objects for code in codes(cluster, key)} == {"2+3"}
    check(cluster, objects)


@pytest.mark.soak
def test_a_node_from_before_the_conversion_loses_its_old_shards(cluster, tmp_path):
    fill(cluster, OBJECTS)
    cluster.await_health()
    cluster.back_up("node-1", tmp_path / "backup")
    cluster.client.convert_bucket("b", "2+3")
    cluster.restore("node-1", tmp_path / "backup")
    cluster.start("node-1")
    cluster.await_health()
    check(cluster, OBJECTS)


def test_nodes_from_before_the_conversion_keep_the_only_encoding_that_is_left(cluster, tmp_path):
    objects = {"one": noise(MIB)}
    before = fill(cluster, objects)
    cluster.await_health()
    restored = cluster.nodes[:4]
    for node in restored:
        cluster.back_up(node, tmp_path / node)
    cluster.client.convert_bucket("b", "2+3")
    cluster.await_health()
    for node in restored:
        cluster.restore(node, tmp_path / node)
    cluster.start(*restored)
    until(lambda: sum(node.unknown_shards for node in cluster.status().nodes) == 4, "the old shards to be kept")
    cluster.in_session(admin.rebuild_catalog)
    check(cluster, objects)
    finish(cluster)
    assert (infos(cluster, objects), codes(cluster, "one")) == (before, ["2+3"])
    check(cluster, objects)


@pytest.mark.soak
def test_it_waits_for_a_node_and_says_so(cluster):
    fill(cluster, LARGE)
    cluster.kill("node-2")
    cluster.await_state(["node-2"], "down")
    cluster.client.convert_bucket("b", "4+1", wait=False)
    until(lambda: conversion(cluster).blocked, "the conversion to be blocked")
    assert any("Converting b" in note and "node-2" in note for note in cluster.status().notes)
    assert codes(cluster, "large") == ["3+2"] * 3
    cluster.client.convert_bucket("b", "2+2")  # for which the other nodes are enough
    assert "node-2" not in cluster.holders("b/large")
    check(cluster, LARGE)


@pytest.mark.soak
def test_damage_is_read_around_and_what_is_beyond_that_holds_back_nothing_else(cluster):
    objects = {"damaged": noise(2 * MIB), "lost": noise(2 * MIB, seed=1), "sound": noise(2 * MIB, seed=2)}
    fill(cluster, objects)
    cluster.pause_repair()
    (_, first), (_, second), *_ = cluster.files("b/damaged")
    corrupt.forge(first, 0)
    corrupt.flip_block(second, 1)
    for _, path in cluster.files("b/lost")[:3]:
        corrupt.flip_block(path, 1)
    cluster.client.convert_bucket("b", "2+2", wait=False)
    until(lambda: conversion(cluster).remaining_segments == 1 and conversion(cluster).blocked, "the others")
    cluster.pause_repair(False)
    assert codes(cluster, "lost") == ["3+2"]
    cluster.client.delete("b/lost")
    finish(cluster)
    check(cluster, {key: objects[key] for key in ("damaged", "sound")})


@pytest.mark.soak
def test_a_drain_takes_the_shards_that_are_not_converted_yet(cluster):
    cluster.client.convert_bucket("b", "2+2")
    cluster.client.delete_bucket("default")
    fill(cluster, LARGE)
    hold(cluster, "2+1")
    leaving = cluster.holders("b/large")[0]
    cluster.call(REBALANCE, Rebalance(drain=leaving))
    until(lambda: leaving not in cluster.holders("b/large"), "the drain")
    finish(cluster)
    assert leaving not in cluster.holders("b/large")
    cluster.call(REBALANCE, Rebalance(resume=leaving))
    check(cluster, LARGE)
