"""A catalog that was lost or put back from an old copy: no shard is deleted, and a rebuild brings everything back."""

import random
from operator import itemgetter

import pytest
from integration.recovery import history
from planaria.codec.algebra import TOWER
from planaria.protocol.errors import Unavailable
from planaria.protocol.formats.registry import Credential
from planaria.protocol.messages import client_api, operator_api
from planaria.protocol.messages.route import Empty
from support.harness import KIB, MIB, noise, running, until


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    with running(
        tmp_path_factory.mktemp("home"), topology=history.topology(5), **history.NO_AUTOMATIC_REPAIR
    ) as cluster:
        yield history.populate(cluster, rounds=3)


@pytest.fixture
def cluster(model):
    yield model.cluster
    model.cluster.start_all_and_repair()
    history.wait_until_idle(model.cluster)
    model.check()


def visible_state(cluster, model):
    status = cluster.status()
    return {
        "objects": {address: cluster.client.stat(address) for address in model},
        "buckets": {
            info.name: (info, cluster.call(operator_api.SHOW_BUCKET, client_api.BucketRef(info.name)).groups)
            for info in cluster.client.buckets()
        },
        "credentials": set(cluster.call(operator_api.LIST_CREDENTIALS, Empty())),
        "nodes": [(node.name, node.state, node.domain, node.draining) for node in status.nodes],
        "controls": (status.repair.paused, status.repair.limit_bytes_per_second),
    }


def issue_credential(cluster, name):
    cluster.call(operator_api.ISSUE_CREDENTIAL, Credential(name.ljust(16, "0"), name, "read", ("copies",)))


def highest_stamps(cluster):
    return [
        history.query(cluster.data_dir(name).index_file, "SELECT highest FROM state")[0][0] for name in cluster.nodes
    ]


def test_a_sound_catalog_is_left_as_it_is(cluster, model):
    upload, parts = model.begin_upload("default/meanwhile", 40 * KIB)
    before = visible_state(cluster, model)
    shards = history.shards_on(cluster)
    result = cluster.json("catalog", "rebuild")
    assert (result["outdated"], result["objects"], result["epoch"]) == (False, len(model), 1)
    assert not any(result[name] for name in ("adopted", "removed", "adopted_shards", "in_doubt", "away"))
    history.wait_until_idle(cluster)
    assert (visible_state(cluster, model), history.shards_on(cluster)) == (before, shards)
    model.complete(upload, parts)


def test_a_lost_catalog_comes_back_whole(cluster, model):
    issue_credential(cluster, "kept")
    issue_credential(cluster, "revoked")
    cluster.call(operator_api.REVOKE_CREDENTIAL, operator_api.CredentialRef("revoked"))
    before = visible_state(cluster, model)
    shards = history.shards_on(cluster)
    stamps = highest_stamps(cluster)
    assert max(shard.generation for _, shard in shards) > 0
    cluster.kill("coordinator", wipe=True)
    cluster.start("coordinator")
    for attempt in (lambda: cluster.client.get("copies/small"), lambda: cluster.client.put("default/x", b"x")):
        with pytest.raises(Unavailable):  # and never "not found"
            attempt()
    assert "catalog rebuild" in until(lambda: cluster.status().halted)
    result = cluster.json("catalog", "rebuild")
    assert (result["outdated"], result["adopted"], result["adopted_shards"]) == (True, len(model), len(shards))
    assert visible_state(cluster, model) == before
    history.wait_until_idle(cluster)
    assert history.shards_on(cluster) == shards
    until(lambda: min(highest_stamps(cluster)) > max(stamps), "the nodes to get the new registry")
    assert cluster.json("scrub")["damaged"] == []


def test_an_old_copy_catches_up(cluster, model, tmp_path):
    for address in ("default/replaced", "default/deleted", "copies/deleted-long-ago"):
        model.put(address, 50 * KIB)
    cluster.client.create_bucket("removed", "2+1")
    model.put("removed/x", 10)
    issue_credential(cluster, "old")
    completed, completed_parts = model.begin_upload("default/upload-0", 80 * KIB, 9, 9)
    aborted, _ = model.begin_upload("default/upload-1", 80 * KIB, 9, 9)
    still_open, still_open_parts = model.begin_upload("default/upload-2", 80 * KIB, 9, 9)
    history.copy_catalog(cluster, tmp_path / "copy")

    model.delete("copies/deleted-long-ago")
    model.delete("removed/x")
    cluster.client.delete_bucket("removed")
    cluster.client.create_bucket("removed", "2+2")
    model.put("removed/y", 10)
    model.complete(completed, completed_parts[:2])
    cluster.call(client_api.ABORT_UPLOAD, client_api.UploadRef("default", aborted.key, aborted.id))
    cluster.call(operator_api.REVOKE_CREDENTIAL, operator_api.CredentialRef("old"))
    cluster.kill("node-4", wipe=True)
    cluster.start("node-4")
    cluster.repair()
    model.put("default/after-the-copy-was-made", 1)
    history.wait_until_idle(cluster)
    for name in cluster.nodes:  # as when they have expired, or an earlier release has dropped them
        history.change(cluster.data_dir(name).index_file, "DELETE FROM marks")
    model.put("default/replaced", 50 * KIB)
    model.delete("default/deleted")
    history.wait_until_idle(cluster)
    before = visible_state(cluster, model)
    shards = history.shards_on(cluster)

    history.put_back_catalog(cluster, tmp_path / "copy")
    until(lambda: cluster.status().halted)
    with pytest.raises(Unavailable):
        cluster.client.stat("default/deleted")
    assert cluster.json("catalog", "rebuild")["removed"] >= 3
    assert visible_state(cluster, model) == before
    history.wait_until_idle(cluster)
    assert history.shards_on(cluster) == shards
    model.complete(still_open, still_open_parts)


def test_an_old_copy_that_has_counted_past_its_nodes_is_noticed(cluster, model, tmp_path):
    history.copy_catalog(cluster, tmp_path / "copy")
    model.put("default/after-the-copy", 10)
    history.wait_until_idle(cluster)
    cluster.kill(*cluster.nodes)
    history.put_back_catalog(cluster, tmp_path / "copy")
    for _ in range(40):  # each takes a stamp
        cluster.pause_repair()
    cluster.start(*cluster.nodes)
    assert cluster.status().halted
    assert cluster.json("catalog", "rebuild")["adopted"] == 1


def test_what_aborted_rounds_left_is_committed_only_if_it_is_sound(cluster, model):
    """Of three staged shards, one is sound, one was made from a corrupt helper's data, and one repeats another shard.

    Beside them lies an object with a bad block in every shard, which must stay listed so that repair can rescue it.
    """
    addresses = [f"default/{name}" for name in ("sound", "poisoned", "dependent")]
    for address in addresses:
        model.put(address, MIB + 5)
    model.put("default/rotten", 2 * MIB)
    history.wait_until_idle(cluster)
    for position, path in enumerate(history.files_of(map(cluster.data_dir, cluster.nodes), "rotten")):
        history.spoil_block(path, position % 2)
    cluster.kill("coordinator", wipe=True)
    cluster.kill("node-5")
    shards = history.shards_on(cluster)
    for address in addresses:
        by_node = {node: shard for node, shard in shards if f"default/{shard.segment.key}" == address}
        lost = by_node["node-5"]
        data = model[address]
        code = lost.segment.code
        random_matrix = TOWER.draw(random.Random(1), code.alpha * code.packets)
        cluster.data_dir("node-5").shard_file(lost.name).unlink()
        history.plant(
            cluster.data_dir("node-5"),
            lost.segment,
            data=(data, noise(len(data))) if "poisoned" in address else data,
            index=lost.index,
            generation=lost.generation + 1,
            coefficients=by_node["node-1"].coefficients if "dependent" in address else random_matrix,
        )
    cluster.start("coordinator", "node-5")
    assert cluster.json("catalog", "rebuild")["damaged_shards"] == 1 + 5
    assert ["node-5" in cluster.holders(address) for address in addresses] == [True, False, False]
    cluster.repair()
    assert cluster.json("scrub")["damaged"] == []


def test_versions_with_no_commit_record_are_kept_in_doubt(cluster, model):
    data = {name: noise(size, name) for name, size in (("new", MIB), ("over", 100), ("unwanted", 90 * KIB))}
    model.put("default/over", 100)
    history.wait_until_idle(cluster)
    for name, content in data.items():
        history.put_without_commit(cluster, f"default/{name}", content)
    _, parts = model.begin_upload("default/unended", 70 * KIB, 5)
    shards = history.shards_on(cluster)
    history.lose_catalog(cluster)
    assert "4 versions" in cluster.cli("catalog", "rebuild").stderr
    history.wait_until_idle(cluster)
    assert history.shards_on(cluster) == shards
    model.check()

    in_doubt = {version["key"]: version for version in cluster.json("catalog", "doubts")["doubts"]}
    summary = itemgetter("size", "whole", "replaces", "parts")
    assert {key: summary(version) for key, version in in_doubt.items()} == {
        "new": (MIB, True, False, []),
        "over": (100, True, True, []),
        "unwanted": (90 * KIB, True, False, []),
        "unended": (70 * KIB + 5, True, False, [1, 2]),
    }
    cluster.cli("catalog", "discard", in_doubt["unwanted"]["version"])
    assert [version["key"] for version in cluster.json("catalog", "adopt", "--all")["adopted"]] == ["new"]
    assert "--force" in cluster.cli("catalog", "adopt", in_doubt["over"]["version"], code=2).stderr
    cluster.cli("catalog", "adopt", "--force", in_doubt["over"]["version"], in_doubt["unended"]["version"])
    model.update({"default/new": data["new"], "default/over": data["over"]})
    model["default/unended"] = b"".join(part.data for part in parts)
    history.wait_until_idle(cluster)
    assert "unwanted" not in {shard.segment.key for _, shard in history.shards_on(cluster)}
    until(lambda: not any(node.unknown_shards for node in cluster.status().nodes), "the resolved shards to be known")

    history.lose_catalog(cluster)  # what was adopted is now on record
    assert cluster.json("catalog", "rebuild")["in_doubt"] == 0
