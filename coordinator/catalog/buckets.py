"""Buckets in the catalog, and the demand that is counted for each."""

from collections.abc import Mapping

from sqlalchemy import delete, select

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict
from ...protocol.formats.registry import Bucket
from ...protocol.messages.client_api import BucketInfo
from . import leases, objects, schema, uploads, usage
from .transaction import Snapshot, Transaction
from .usage import BucketUsage


def infos(snapshot: Snapshot, only: Bucket | None = None) -> list[BucketInfo]:
    """Of every bucket in the order of their names, or of only one."""
    buckets = [only] if only else sorted(snapshot.registry.buckets.values(), key=lambda bucket: bucket.name)
    totals = usage.by_bucket(snapshot, only.id if only else None)
    return [info_of(bucket, totals.get(bucket.id, BucketUsage())) for bucket in buckets]


def info_of(bucket: Bucket, totals: BucketUsage) -> BucketInfo:
    return BucketInfo(
        name=bucket.name,
        code=bucket.code,
        placement=bucket.placement,
        margin=bucket.margin,
        time_ns=bucket.time_ns,
        objects=totals.objects,
        size=totals.size,
        offline_reads=bucket.offline_reads,
    )


def create(txn: Transaction, bucket: Bucket) -> BucketInfo:
    """A bucket with the same name and id is taken for the result of this request, whose response was lost."""
    existing = txn.registry.buckets_by_name.get(bucket.name)
    if existing and existing.id != bucket.id:
        raise Conflict(f"The bucket {bucket.name} exists already. Choose another name.")
    if not existing:
        if len(txn.registry.buckets) >= limits.BUCKETS:
            raise BadRequest(f"A cluster holds at most {limits.BUCKETS:,} buckets. Use prefixes within one.")
        if bucket.id in txn.registry.buckets:
            raise Conflict(f"The bucket {bucket.name} was not created: another bucket has its id. Use a new id.")
        if txn.was_removed("bucket", bucket.id):  # a late copy of the request that created it
            raise Conflict(f"The bucket {bucket.name} was not created: a removed bucket had its id. Use a new id.")
        txn.put_registry_entry("bucket", bucket.id, bucket)
    return infos(txn, bucket)[0]


def remove(txn: Transaction, name: str) -> None:
    """Remove a bucket that has no objects. The uploads and puts that are under way in it are abandoned."""
    bucket = txn.registry.bucket(name)
    if objects.any_in_bucket(txn, bucket.id):
        raise Conflict(f"The bucket {name} is not empty. Empty it first with `planaria rm -r {name}/`.")
    uploads.drop_in_bucket(txn, bucket.id)
    leases.abandon_in_bucket(txn, bucket.id)
    clear_demand(txn, bucket.id)
    txn.put_registry_entry("bucket", bucket.id, None)


def demand(snapshot: Snapshot, bucket_id: str) -> dict[str, tuple[int, int]]:
    """The reads and writes that were counted at each place."""
    rows = snapshot.rows(select(schema.demand).where(schema.demand.c.bucket == bucket_id))
    return {row.place: (row.reads, row.writes) for row in rows}


def add_demand(txn: Transaction, counts: Mapping[tuple[str, str], list[int]]) -> None:
    """Add reads and writes, by bucket id and place. Those of a bucket that was removed are dropped."""
    rows = (
        {"bucket": bucket_id, "place": place, "reads": reads, "writes": writes}
        for (bucket_id, place), (reads, writes) in counts.items()
        if bucket_id in txn.registry.buckets
    )
    txn.upsert(schema.demand, rows, adding=("reads", "writes"))


def clear_demand(txn: Transaction, bucket_id: str) -> None:
    txn.write(delete(schema.demand).where(schema.demand.c.bucket == bucket_id))
