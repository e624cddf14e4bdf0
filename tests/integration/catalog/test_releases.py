"""A feature waits for every daemon that it concerns, whether that is running or not."""

import time

import pytest
from msgspec import structs
from planaria.coordinator.admin.upgrades import waiting_features, waiting_notes
from planaria.coordinator.catalog import coordinators, releases, state_records
from planaria.coordinator.model.cluster_view import ClusterView
from planaria.coordinator.model.presence import Presence
from planaria.protocol import features
from planaria.protocol.errors import Unavailable
from planaria.protocol.messages.release_api import AnnounceGateway, Release
from planaria.runtime.release import build_of, own_release

DAY = 86_400
CURRENT = own_release("coordinator")


def daemons(snapshot):
    """As a coordinator sees them that has not heard from any node."""
    return releases.daemons(snapshot, ClusterView.of(snapshot.registry, Presence(1, 1, 1), 0))


def lacking(fixture, feature):
    return releases.lacking(fixture.read(daemons), feature)


def register_as_first_release(txn, url, now):
    seen = state_records.load(txn, "coordinators", dict).get("seen", {})
    state_records.save(txn, "coordinators", {"seen": seen | {url: now}})


def test_a_coordinator_has_features_only_while_its_latest_start_reported_them(fixture):
    fixture.write(coordinators.register, "a", coordinators.Registration(1.0, CURRENT))
    fixture.write(register_as_first_release, "b", 2.0)
    assert lacking(fixture, features.READ_LEASES) == ["b"]
    fixture.write(coordinators.register, "b", coordinators.Registration(3.0, CURRENT))
    assert lacking(fixture, features.READ_LEASES) == []
    fixture.write(register_as_first_release, "a", 4.0)
    fixture.write(coordinators.register, "b", coordinators.Registration(5.0, CURRENT))
    assert lacking(fixture, features.READ_LEASES) == ["a"]
    fixture.write(coordinators.register, "b", coordinators.Registration(8.0 * DAY, CURRENT))
    assert fixture.read(coordinators.urls) == ["b"]


def test_a_node_that_is_away_counts_by_its_record(fixture):
    def upgrade(txn, name):
        record = structs.replace(txn.registry.node(name), features=features.names_for("node"))
        txn.put_registry_entry("member", record.identity, record)

    def require(snapshot):
        releases.require(snapshot, ClusterView.of(snapshot.registry, Presence(1, 1, 1), 0), features.RELAY)

    fixture.write(upgrade, "n1")
    with pytest.raises(Unavailable, match=r"until these daemons are upgraded: n0, n2\."):
        fixture.read(require)
    (note,) = waiting_notes(waiting_features(fixture.read(daemons)))
    assert note.startswith("Waiting for the upgrade of n0, n2: ")
    assert features.RELAY.words in note
    fixture.write(upgrade, "n0")
    fixture.write(upgrade, "n2")
    fixture.read(require)
    assert waiting_features(fixture.read(daemons)) == []


def test_a_gateway_is_listed_once_and_only_while_it_announces_itself(fixture):
    now = time.time()
    for host, build, at in (("gone", "0", now - DAY), ("x", "1", now), ("y", "2", now), ("x", "3", now)):
        fixture.write(releases.record_gateway, AnnounceGateway("http://127.0.0.1:1", host, Release("1", build)), at)
    assert sorted(daemon.build for daemon in fixture.read(releases.statuses)) == ["2", "3"]


def test_a_build_depends_on_the_packages_source_alone(tmp_path):
    for name in ("node/py.typed", "node/api/shards.py", "tests/test.py"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("")
    first = build_of(tmp_path)
    (tmp_path / "tests/test.py").write_text("changed")
    assert build_of(tmp_path) == first
    (tmp_path / "node/api/shards.py").write_text("changed")
    assert build_of(tmp_path) != first
