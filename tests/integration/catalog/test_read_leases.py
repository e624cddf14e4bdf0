"""Read leases, and the versions that they retain."""

from types import SimpleNamespace

import pytest
from integration.catalog.catalog_fixture import BUCKET, NODES, delete, opened, put
from planaria.coordinator.catalog import (
    inventories,
    objects,
    outbox,
    read_leases,
    retained_versions,
    schema,
    segments,
    tombstones,
)
from planaria.coordinator.maintenance.tombstones import TombstoneWorker
from planaria.protocol.errors import NotFound, Unavailable
from planaria.protocol.formats.records import VersionRetired
from planaria.protocol.ids import new_id

SIZE = 5 << 20


def hold(txn, info, lease_id=None, credential="reader"):
    lease_id = lease_id or new_id()
    live = objects.find(txn, BUCKET.id, info.key)
    read_leases.hold(txn, lease_id, read_leases.ReadLease(info.version, credential, 0), live)
    return lease_id


def retirements_sent(snapshot):
    """How many segments each of a node's tombstones has come with."""
    notices = (notice for batch in outbox.batches_after(snapshot, NODES[0], 0) for notice in batch.notices)
    return [len(notice.segments) for notice in notices if isinstance(notice, VersionRetired)]


@pytest.mark.parametrize("end", [delete, put])
def test_the_tombstone_goes_at_once_and_the_shards_with_the_last_lease(url, end):
    with opened(url) as fixture:
        rows = fixture.count(schema.state)
        info = fixture.write(put, "x", SIZE)
        first, second = (fixture.write(hold, info) for _ in range(2))
        fixture.write(end, "x")
    with opened(url) as fixture:
        assert fixture.read(retirements_sent) == [0]
        assert fixture.read(segments.count) == fixture.usage()[0] == (end is put)
        fixture.write(hold, info, second)
        fixture.write(read_leases.release, [first, first])
        assert fixture.read(retained_versions.find, info.version).version.size == SIZE
        fixture.write(read_leases.release, [second])
        assert fixture.read(retirements_sent) == [0, 1]
        assert fixture.count(schema.state) == rows


def test_a_lease_that_was_released_retains_nothing(fixture):
    info = fixture.write(put, "x", SIZE)
    fixture.write(read_leases.release, [fixture.write(hold, info)])
    assert fixture.read(retirements_sent) == []
    fixture.write(delete, "x")
    assert fixture.read(retirements_sent) == [1]


def test_a_retained_version_is_only_for_those_who_held_it(fixture):
    info = fixture.write(put, "x", SIZE)
    lease_id = fixture.write(hold, info)
    fixture.write(put, "x", SIZE)
    for arguments in ((new_id(), "reader"), (lease_id, "other")):
        with pytest.raises(NotFound):
            fixture.write(hold, info, *arguments)
        assert fixture.read(read_leases.version_of, *arguments) is None
    fixture.write(read_leases.release, [lease_id], "other")
    assert fixture.read(read_leases.version_of, lease_id, "reader") == info.version


def test_the_tombstone_of_a_retained_version_does_not_expire(fixture):
    settings = SimpleNamespace(tombstone_seconds=1)
    worker = TombstoneWorker(SimpleNamespace(catalog=fixture.catalog, settings=settings))

    def tick(txn):
        for node in NODES:
            inventories.record(txn, node, "boot", unknown_shards=0)
            outbox.confirm(txn, node, txn.cluster_row.stamp)
        return worker._tick(txn, elapsed_seconds=10, lowest_registry_stamp=txn.registry.stamp)

    lease_id = fixture.write(hold, fixture.write(put, "x", SIZE))
    fixture.write(delete, "x")
    deleted_at = fixture.read(tombstones.deleted_at, BUCKET.id, "x")
    assert max(fixture.write(tick) for _ in range(4)) < deleted_at
    fixture.write(read_leases.release, [lease_id])
    assert max(fixture.write(tick) for _ in range(4)) >= deleted_at


def test_each_credential_has_a_limit_of_its_own(fixture, monkeypatch):
    monkeypatch.setattr(read_leases, "_MOST_PER_CREDENTIAL", 2)
    info = fixture.write(put, "x", SIZE)
    held = [fixture.write(hold, info) for _ in range(2)]
    with pytest.raises(Unavailable, match="2 downloads open"):
        fixture.write(hold, info)
    fixture.write(hold, info, held[0])
    fixture.write(hold, info, credential="other")
    fixture.write(read_leases.release, held[:1])
    fixture.write(hold, info)
