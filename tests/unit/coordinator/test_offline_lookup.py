"""Offline lookups and listings on real stores, compared with a dictionary of what the nodes should be able to give."""

import asyncio
import random
from contextlib import ExitStack, closing

import pytest
from msgspec import structs
from planaria.coordinator.offline import lookup
from planaria.coordinator.offline.reachable import ReachableNodes
from planaria.coordinator.offline.registry_copy import RegistryCopy
from planaria.node.api.offline import holdings
from planaria.node.storage.data_dir import DataDir
from planaria.node.storage.key_order import KeyOrder
from planaria.node.storage.store import Store
from planaria.protocol.errors import Damaged, Denied, NotFound, Unavailable, Unreachable
from planaria.protocol.formats.envelope import pack
from planaria.protocol.formats.records import Extent, Segment, ShardMetadata, Tombstone, Version
from planaria.protocol.formats.registry import Bucket, Credential, Entry, NodeRecord
from planaria.protocol.ids import FIRST_ROUND, new_id
from planaria.protocol.messages import client_api as api
from planaria.protocol.messages.offline_api import HOLDINGS, Holdings
from support.stores import BUCKET, CLUSTER, CODE

OPEN = Bucket(BUCKET, "open", CODE, "spread", 1, 0, (), offline_reads=True)


class Site:
    """Stands in for the network between a `Lookup` and three nodes."""

    def __init__(self, directory, stack):
        self.stores = {}
        for name in "abc":
            (directory / name).mkdir()
            node = NodeRecord(new_id(), name, f"http://{name}", 1)
            self.stores[node] = stack.enter_context(closing(Store(DataDir(directory / name))))
        self._orders = {}
        self._stack = stack

    async def ask(self, nodes, route, request):
        if route is HOLDINGS:
            return [(node, holdings(self.stores[node], request)) for node in nodes]
        return [(node, self._order(node).records_in(request)) for node in nodes]

    def _order(self, node):
        if node not in self._orders:
            self._orders[node] = self._stack.enter_context(closing(KeyOrder(self.stores[node].index)))
            while self._orders[node].extend():
                pass
        return self._orders[node]

    def run(self, method, request):
        return asyncio.run(method(lookup.Lookup(self, list(self.stores), OPEN), request))


def fill(site, draw):
    """Returns, by key, the latest version that any node has a record of, and whether it is live and decodable."""
    expected = {}
    with ExitStack() as stack:
        transactions = [stack.enter_context(store.index.transaction()) for store in site.stores.values()]
        for stamp in range(10, 1500, 10):
            key = "".join(draw.choices("ab/\xe9", k=draw.randint(1, 4)))
            extents = tuple(Extent(new_id(), 1) for _ in range(draw.choice([1, 1, 1, 3])))
            version = Version(
                new_id(), draw.choice([BUCKET] * 9 + [new_id()]), key, stamp, extents, None, "e", 0, {}, {}
            )
            decodable = []
            for extent in extents:
                segment = Segment(CLUSTER, version.bucket, key, version.id, extent.segment, 0, CODE, 1)
                trusted = set()
                for transaction in draw.sample(transactions, draw.choice([1, 2, 3, 3, 3])):
                    shard = ShardMetadata(
                        segment, draw.randrange(4), 0, draw.choice([FIRST_ROUND] * 9 + [new_id()]), b""
                    )
                    transaction.put_shard(shard, written_stamp=stamp, size_bytes=1, frame=b"x")
                    trusted |= {shard.index} if shard.round == FIRST_ROUND else set()
                decodable.append(len(trusted) >= CODE.k)
            draw.choice(transactions).put_commit_record(version)
            tombstone_stamp = draw.choice([stamp - 1, stamp, stamp, stamp + 1])
            draw.choice(transactions).put_tombstone(Tombstone(version.bucket, key, tombstone_stamp))
            if version.bucket == BUCKET:
                expected[key] = (version, tombstone_stamp <= stamp, decodable)
    return expected


def entries_of(keys, prefix, delimiter):
    """As S3 lists them."""
    entries = set()
    for key in filter(lambda key: key.startswith(prefix), keys):
        head, found, _ = key[len(prefix) :].partition(delimiter) if delimiter else (key, "", "")
        entries.add(prefix + head + found if found else key)
    return sorted(entries, key=str.encode)


def listed(site, request):
    entries = []
    while True:
        page = site.run(lookup.Lookup.list_page, request)
        assert len(page.objects) + len(page.prefixes) <= request.limit
        entries += sorted([*(each.key for each in page.objects), *page.prefixes], key=str.encode)
        if page.next is None:
            return entries
        assert page.next.encode() > request.after.encode()
        request = structs.replace(request, after=page.next)


@pytest.mark.parametrize("seed", range(4))
def test_only_the_latest_live_and_decodable_version_is_listed_or_located(seed, tmp_path, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr(lookup, "_KEYS_AT_ONCE", 3)
    monkeypatch.setattr(lookup, "_KEYS_BETWEEN_SKIPS", 2)
    with ExitStack() as stack:
        site = Site(tmp_path, stack)
        expected = fill(site, draw)
        for key, (version, is_live, decodable) in expected.items():
            request = api.Locate("open", key)
            if not (is_live and decodable[0]):
                with pytest.raises(Unavailable if is_live else NotFound):
                    site.run(lookup.Lookup.locate, request)
                continue
            located = site.run(lookup.Lookup.locate, request)
            assert (located.info.version, located.info.stale) == (version.id, True)
            assert len(located.segments) == [*decodable, False].index(False)
        readable = [key for key, (_, is_live, decodable) in expected.items() if is_live and all(decodable)]
        assert 10 < len(readable) < len(expected) - 10
        for _ in range(12):
            prefix, delimiter, after = (
                draw.choice(["", "", "a", "a/"]),
                draw.choice(["", "/", "b/"]),
                draw.choice(["", "a/a"]),
            )
            request = api.List("open", prefix, delimiter, after, limit=draw.choice([1, 2, 7, 1000]))
            wanted = [entry for entry in entries_of(readable, prefix, delimiter) if entry > after]
            assert listed(site, request) == wanted
            with monkeypatch.context() as patch:  # every page ends early, and may then name a prefix that is empty
                patch.setattr(lookup, "_LIST_SECONDS", -1)
                hurried = listed(site, request)
            assert [entry for entry in hurried if entry in wanted] == wanted
            assert all(delimiter and entry.endswith(delimiter) for entry in set(hurried) - set(wanted))


def test_the_registrys_copy_keeps_a_revocation_over_an_older_entry_and_a_restart(tmp_path):
    path = tmp_path / "coordinator.registry"
    issued = Entry("credential", "key", 2, pack(Credential("key", "name", "read")))
    copy = RegistryCopy(CLUSTER, path)
    copy.merge_from_catalog([Entry("bucket", BUCKET, 1, pack(OPEN)), Entry("credential", "key", 3, None)])
    asyncio.run(copy.save(always=False))
    restarted = RegistryCopy(CLUSTER, path)
    restarted.merge([issued, structs.replace(issued, stamp=1 << 49)])  # the second as a rebuild stamps it
    assert restarted.allows_offline_reads and not restarted.registry.credentials
    assert not RegistryCopy(new_id(), path).registry.buckets
    restarted.merge([Entry("bucket", BUCKET, 4, pack(structs.replace(OPEN, offline_reads=False)))])
    asyncio.run(restarted.save(always=False))
    assert not path.exists()
    path.write_bytes(b"damaged")
    assert not RegistryCopy(CLUSTER, path).registry.buckets


@pytest.mark.parametrize("error", [Unreachable, Unavailable, Denied, Damaged])
def test_only_a_node_with_a_damaged_index_may_fail_to_give_its_tombstones(error):
    class FailingClient:
        async def call(self, node, route, request):
            raise error("it failed")

    reachable = ReachableNodes(FailingClient(), RegistryCopy(CLUSTER, None))
    asking = reachable.ask([NodeRecord(new_id(), "a", "http://a", 1)], HOLDINGS, Holdings(BUCKET, ["key"], []))
    if error is Damaged:
        assert asyncio.run(asking) == []
    else:
        with pytest.raises(Unavailable, match="a may know of a delete"):
            asyncio.run(asking)
