"""The catalog's tables, the same on SQLite and PostgreSQL. A change here needs a migration beside it.

Four tables are stored under other names than the code uses:

    strays   unreferenced_shards        marks    tombstones
    unheard  unmerged_nodes             doubts   in_doubt_segments

Unless a comment says otherwise, `bucket`, `segment`, `version` and `upload` hold ids, and `node` holds an identity.
Text is ordered only through byte_order.py, which adds indexes of its own on PostgreSQL.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    column,
    table,
    text,
)

REVISION = "0001"

metadata = MetaData()

# One row, with the revision that the catalog has. Alembic owns the table, so it is not in `metadata`.
revision = table("alembic_version", column("version_num", Text))


def _key(name: str, column_type: Any = Text) -> Column[Any]:
    return Column(name, column_type, primary_key=True, autoincrement=False)


def _column(name: str, column_type: Any = Text) -> Column[Any]:
    return Column(name, column_type, nullable=False)


# One row, which `ClusterRow` describes. Every writing transaction locks it, which puts them all in one order.
cluster = Table(
    "cluster",
    metadata,
    _key("id"),
    _column("stamp", BigInteger),
    _column("registry_stamp", BigInteger),
    Column("halted", Text),
    _column("term", BigInteger),
    _column("beat", BigInteger),
    Column("leader", Text),
)

# A row is the latest value of a bucket, a node (of kind "member"), a credential, the topology or the controls. The row
# of a removed value stays, with no body. Every node keeps a copy of this table.
registry = Table(
    "registry",
    metadata,
    _key("kind"),
    _key("id"),
    _column("stamp", BigInteger),
    Column("body", LargeBinary),
    Index("registry_by_stamp", "stamp"),
)

# A row is the live version under a key. `record` is its `Version`, and the other columns repeat what a listing needs.
# Keys are bytes, so that both databases order them alike.
objects = Table(
    "objects",
    metadata,
    _key("bucket"),
    _key("key", LargeBinary),
    _column("size", BigInteger),
    _column("etag"),
    _column("time_ns", BigInteger),
    _column("record", LargeBinary),
)

# A row is the number of a bucket's objects, and their bytes.
usage = Table("usage", metadata, _key("bucket"), _column("objects", BigInteger), _column("size", BigInteger))

# A row is a `Layout` under its hash, with the number of segments that have it, and their bytes.
layouts = Table(
    "layouts",
    metadata,
    _key("id"),
    _column("segments", BigInteger),
    _column("size", BigInteger),
    _column("record", LargeBinary),
)

# A row is a committed segment. `part` is 0 for a plain put, `live` is false for a part of an open upload, and `origins`
# has the round and generation of each shard that was regenerated.
segments = Table(
    "segments",
    metadata,
    _key("id"),
    _column("version"),
    _column("key", LargeBinary),
    _column("part", Integer),
    _column("size", BigInteger),
    _column("live", Boolean),
    _column("layout"),
    Column("origins", LargeBinary),
    Index("segments_by_layout", "layout", "id"),
    Index(
        "parts_by_layout", "layout", "live", "version", sqlite_where=text("part > 0"), postgresql_where=text("part > 0")
    ),
)

# A row is an unreferenced shard, stored as a "stray": one that may be on a node and is in no layout. `kind` is "draft"
# for a staged shard, "stale" or "damaged". A job records the shards that it will write before it begins.
unreferenced_shards = Table(
    "strays",
    metadata,
    _key("segment"),
    _key("node"),
    _key("idx", Integer),
    _key("round"),
    _column("kind"),
    _column("generation", Integer),
    _column("coefficients", LargeBinary),
    Index("strays_by_node", "node", "segment"),
)

# A row is a segment that a client is writing. `record` is its `Intent`, and `stamp` is when the write began. The writer
# raises `renewals` to show that it is alive.
leases = Table(
    "leases",
    metadata,
    _key("segment"),
    _column("bucket"),
    _column("stamp", BigInteger),
    _column("renewals", BigInteger),
    _column("record", LargeBinary),
)

# A row is an open multipart upload. `record` is its `Upload`, and `touched_ns` is when it was last written to.
uploads = Table(
    "uploads",
    metadata,
    _key("id"),
    _column("bucket"),
    _column("key", LargeBinary),
    _column("touched_ns", BigInteger),
    _column("record", LargeBinary),
    Index("uploads_by_key", "bucket", "key", "id"),
)

# A row is a stored part of an open upload.
parts = Table(
    "parts",
    metadata,
    _key("upload"),
    _key("number", Integer),
    _column("segment"),
    _column("size", BigInteger),
    _column("etag"),
    _column("time_ns", BigInteger),
)

# A row is a notice batch that its node has not confirmed. `serial` orders a node's batches, and `stamp` is the first
# stamp of the transaction that queued it.
outbox = Table(
    "outbox",
    metadata,
    _key("node"),
    _key("serial", BigInteger),
    _column("stamp", BigInteger),
    _column("notices", LargeBinary),
)

# A row says that a segment or a request has ended, and whether it was committed first. It is the evidence for
# deleting a late shard, and for recognising a repeated request.
endings = Table(
    "endings",
    metadata,
    _key("id"),
    _column("committed", Boolean),
    _column("time_ns", BigInteger),
    Index("endings_by_time", "time_ns"),
)

# A row is a tombstone, stored as a "mark": every version of the key with a lower stamp is deleted. It stays until
# it expires.
tombstones = Table("marks", metadata, _key("bucket"), _key("key", LargeBinary), _column("stamp", BigInteger))

# A row is an unmerged node, stored as "unheard": it may hold what the catalog lost, and no rebuild has read all of it.
unmerged_nodes = Table("unheard", metadata, _key("node"))

# A row says that the stamps strictly between these were skipped. A node that has seen one knows a lost history.
gaps = Table("gaps", metadata, _key("low", BigInteger), _column("high", BigInteger))

# A row is a segment of a version in doubt, stored as a "doubt": a rebuild found it on nodes, with no evidence that it
# was committed or that it ended. `record` is its `InDoubtSegment`.
in_doubt_segments = Table(
    "doubts",
    metadata,
    _key("version"),
    _key("segment"),
    _column("record", LargeBinary),
)

# A row says that a node's inventory was reconciled while its daemon had this boot id, and how many of its shards the
# catalog could not explain.
inventories = Table("inventories", metadata, _key("node"), _column("boot"), _column("unknown", BigInteger))

# A row is a segment that is due for an audit, because something suggests that it is damaged.
suspects = Table("suspects", metadata, _key("segment"))

# A row is a shard that was found damaged or missing, and what was wrong. If no shard can be blamed, `idx` is -1.
findings = Table("findings", metadata, _key("segment"), _key("node"), _key("idx", Integer), _column("cause"))

# A row is the number of reads and writes of a bucket that came from one place in the topology.
demand = Table(
    "demand",
    metadata,
    _key("bucket"),
    _key("place"),
    _column("reads", BigInteger),
    _column("writes", BigInteger),
)

# A row is a named record, such as the progress of the latest scrub or rebuild, a node's confirmed serial, or a
# read lease.
state = Table("state", metadata, _key("name"), _column("record", LargeBinary))
