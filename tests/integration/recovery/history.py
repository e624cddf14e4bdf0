"""Gives a cluster a history, takes its catalog away, and looks into its data directories."""

import hashlib
import json
import shutil
import sqlite3
import tarfile
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from planaria.client.sources import source_of
from planaria.client.writer import PutOptions, write
from planaria.codec import Code
from planaria.node.storage.shard_reader import read_metadata
from planaria.node.storage.store import PendingShard, Store
from planaria.protocol.errors import Denied
from planaria.protocol.formats.envelope import unpack
from planaria.protocol.formats.frames import HEAD_BYTES, Geometry, seal, stripe_digest
from planaria.protocol.formats.records import ShardMetadata
from planaria.protocol.formats.stripes import blocks_of
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api
from support.harness import KIB, MIB, noise, until

ARCHIVES = sorted((Path(__file__).parent / "frozen").glob("*.tar.xz"))
# Settings under which nothing is repaired unless the test asks for it.
NO_AUTOMATIC_REPAIR = {"paused": True, "grace_seconds": 600, "wait_seconds": 600}
BUCKET_OPTIONS = {
    "least-storage": {"code": "2+2"},
    "least-traffic": {"code": Code.at(2, 2, "mt")},
    "reed-solomon": {"code": Code.at(2, 2, "rs")},
    "latency": {"code": "2+2", "placement": "latency"},
    "copies": {"placement": "cost"},
}


def topology(nodes):
    """A star around node-1, with each node in a rack of its own."""
    numbers = range(1, nodes + 1)
    node_lines = [f"  node-{number}: {{domain: site/rack-{number}, storage_cost: 1}}" for number in numbers]
    link_lines = [f"  - {{from: node-1, to: node-{number}, delay: 1ms, cost: 1}}" for number in numbers[1:]]
    return "\n".join(["nodes:", *node_lines, "links:", *link_lines, ""])


class StoredPart(NamedTuple):
    number: int
    etag: str
    data: bytes


class Model(dict):
    """The bytes that each address should hold. Its methods make the same change to the cluster and to the model."""

    def __init__(self, cluster, content=noise):
        self.cluster = cluster
        self._content = content  # makes an object's bytes from a size and a seed

    def put(self, address, size, **options):
        self[address] = self._content(size, new_id())
        self.cluster.client.put(address, self[address], **options)

    def delete(self, address):
        self.cluster.client.delete(address)
        del self[address]

    def begin_upload(self, address, *sizes):
        """Store parts of these sizes. Returns the upload and the parts, which `complete` takes."""
        bucket, key = address.split("/", 1)
        upload = self.cluster.call(client_api.CREATE_UPLOAD, client_api.Upload(bucket, key, new_id()))
        return upload, [self._put_part(upload, number, size) for number, size in enumerate(sizes, 1)]

    def _put_part(self, upload, number, size):
        data = self._content(size, new_id())
        begin = client_api.Begin(upload.bucket, upload.key, upload=upload.id, part=number)
        info = self.cluster.in_session(lambda session: write(session, begin, source_of(data), PutOptions()))
        return StoredPart(number, info.etag, data)

    def complete(self, upload, parts):
        listed = [(part.number, part.etag) for part in parts]
        self.cluster.call(client_api.COMPLETE_UPLOAD, client_api.Complete(upload.bucket, upload.key, upload.id, listed))
        self[f"{upload.bucket}/{upload.key}"] = b"".join(part.data for part in parts)

    def check(self):
        """The cluster must list exactly these addresses, and return these bytes for them."""
        client = self.cluster.client
        listed = {f"{bucket.name}/{entry.key}" for bucket in client.buckets() for entry in client.objects(bucket.name)}
        assert listed == self.keys()
        for address, data in self.items():
            assert client.get(address) == data, address


def populate(cluster, rounds):
    """Give the cluster every kind of bucket and object, overwritten, deleted and repaired. Returns the model."""
    model = Model(cluster)
    for name, options in BUCKET_OPTIONS.items():
        cluster.client.create_bucket(name, **options)
        for key, size in (("empty", 0), ("small", 5 * KIB), ("large", MIB + 1234), ("deleted", 70 * KIB)):
            model.put(f"{name}/{key}", size)
    model.put("default/déjà vu/文書", 99, metadata={"owner": "é"}, headers={"content-type": "text/plain"})
    upload, parts = model.begin_upload("default/parts", 200 * KIB, 3 * KIB, 100, 150 * KIB)
    model.complete(upload, parts[:2] + parts[3:])
    for number in range(rounds):
        replaced_node = cluster.nodes[number % len(cluster.nodes)]
        cluster.kill(replaced_node, wipe=True)
        cluster.start(replaced_node)
        cluster.repair()
        bucket = list(BUCKET_OPTIONS)[number % len(BUCKET_OPTIONS)]
        model.put(f"{bucket}/small", 5 * KIB)
    for name in BUCKET_OPTIONS:
        model.delete(f"{name}/deleted")
    wait_until_idle(cluster)
    return model


def put_without_commit(cluster, address, data):
    """Store an object's shards but no commit record, as if the record had not reached the nodes yet."""

    async def work(session):
        call = session.call_without_waiting

        async def failing(route, request):
            if route in (client_api.COMMIT, client_api.ABANDON):
                raise Denied("A writer does not retry after this error.")
            return await call(route, request)

        session.call_without_waiting = failing
        with suppress(Denied):
            await write(session, client_api.Begin(*address.split("/", 1)), source_of(data), PutOptions())

    cluster.in_session(work)


def plant(data_dir, segment, data, index, generation, coefficients):
    """Store on a stopped node a shard with valid checksums that was never committed, as an aborted round does.

    `data` is the segment's bytes, or for a corrupt shard a pair: those bytes, and others to make its blocks from.
    """
    true_data, coded_data = data if isinstance(data, tuple) else (data, data)
    geometry = Geometry(segment.code, segment.size)
    stripe_bytes = segment.code.stripe_bytes
    metadata = ShardMetadata(segment, index, generation, new_id(), coefficients)
    store = Store(data_dir)
    writer = store.stage()
    for stripe in range(geometry.stripes):
        span = slice(stripe * stripe_bytes, (stripe + 1) * stripe_bytes)
        (block,) = blocks_of(geometry, stripe, [coded_data[span]], [coefficients])
        digest = stripe_digest(segment.id, stripe, [true_data[span]])
        writer.append(seal(metadata.name, stripe, geometry.length(stripe), digest, block))
    assert store.commit([PendingShard(writer.finish(metadata), stamp=1)]) == [None]
    store.close()
    return metadata


def files_of(data_dirs, key):
    paths = [path for data_dir in data_dirs for path in data_dir.shards.glob("*/*")]
    return [path for path in paths if read_metadata(path).segment.key == key]


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def spoil_block(path, stripe):
    segment = read_metadata(path).segment
    overwrite(path, Geometry(segment.code, segment.size).offset(stripe) + HEAD_BYTES, b"spoiled spoiled")


def query(path, sql):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=30)) as db:
        return db.execute(sql).fetchall()


def catalog_file(cluster):
    return cluster.local.home.catalog_dir / "catalog.sqlite"


def shards_on(cluster, names=None):
    """The node's name and the shard metadata, for each shard that these nodes have, or that any node has."""
    return {
        (name, unpack(packed, ShardMetadata))
        for name in names or cluster.nodes
        for (packed,) in query(cluster.data_dir(name).index_file, "SELECT description FROM shards")
    }


def wait_until_idle(cluster):
    """Wait until every node is merged and reconciled, has confirmed all notices, and has no unreferenced shard."""
    busy = "SELECT 1 FROM outbox UNION ALL SELECT 1 FROM strays UNION ALL SELECT 1 FROM unheard"

    def quiet():
        reconciled = len(query(catalog_file(cluster), "SELECT node FROM inventories")) == len(cluster.nodes)
        return reconciled and not query(catalog_file(cluster), busy)

    until(quiet, "the cluster to become idle")


def await_records(cluster, names=None):
    """Wait until these nodes, or all, know that each of their shards is committed."""
    unrecorded = "SELECT 1 FROM shards WHERE counted = 0"
    for name in names or cluster.nodes:
        until(lambda name=name: not query(cluster.data_dir(name).index_file, unrecorded), "commit records")


def lose_catalog(cluster):
    cluster.kill("coordinator", wipe=True)
    cluster.start("coordinator")


def copy_catalog(cluster, path):
    with closing(sqlite3.connect(catalog_file(cluster))) as db, closing(sqlite3.connect(path)) as copy:
        db.backup(copy)


def put_back_catalog(cluster, path):
    cluster.kill("coordinator", wipe=True)
    catalog_file(cluster).parent.mkdir()
    shutil.copy(path, catalog_file(cluster))
    cluster.start("coordinator")


def fingerprint(directory):
    """The modification time of everything in a directory, and a hash of each file."""

    def file_hash(path):
        return hashlib.md5(path.read_bytes()).digest() if path.is_file() else None

    return {
        str(path.relative_to(directory)): (path.stat().st_mtime_ns, file_hash(path)) for path in directory.rglob("*")
    }


def files_in(directory):
    return {str(path.relative_to(directory)): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def change(path, sql, *values):
    with closing(sqlite3.connect(path, timeout=30)) as db, db:
        db.execute(sql, values)


def unpack_archive(archive, home):
    """Unpack a frozen cluster, and return what it should hold."""
    with tarfile.open(archive) as tar:
        for entry in tar:
            (home / entry.name).parent.mkdir(parents=True, exist_ok=True)
            (home / entry.name).write_bytes(tar.extractfile(entry).read())
    return json.loads((home / "expected.json").read_text())


def tombstones_on(cluster, name):
    return set(query(cluster.data_dir(name).index_file, "SELECT bucket, key, stamp FROM marks"))
