"""A put that is cut into segments: an upload whose parts are those segments, and which S3 does not list.

    state       rows                                            entered by
    leased      the upload, and a lease with the upload's id    `create`
    resumable   the upload alone                                `create`, or `keep_for_resuming`
    ended       as for any upload (uploads.py)                  `complete`, `abort`, the lease's expiry, or idleness

Invariants:
- The put's lease names no node, so nothing can be committed under it. It only shows that the writer is alive.
- A leased put is dropped in the transaction that abandons its lease. A resumable one stays until it has been idle for
  as long as any upload may be.
"""

from msgspec import structs

from ...protocol.formats.records import Segment
from ...protocol.formats.registry import Bucket
from ...protocol.messages.client_api import Begin, UnfinishedPut, Upload
from . import leases, uploads
from .transaction import Transaction


def create(txn: Transaction, bucket: Bucket, request: Begin, first: Segment, hold_seconds: float) -> None:
    put = UnfinishedPut(size=request.size_hint, resumable=request.resumable)
    uploads.create(txn, Upload(bucket.name, first.key, first.version, put=put))
    if not put.resumable:
        whole = structs.replace(first, id=first.version)
        leases.begin(txn, bucket, leases.Intent(whole, group=0, locations=(), hold_seconds=hold_seconds))


def keep_for_resuming(txn: Transaction, bucket: Bucket, segment: Segment) -> None:
    """A put that resumes this one has taken it over, so it must outlive the first writer's lease."""
    upload = uploads.require_open(txn, bucket, segment.key, segment.version)
    if upload.put and not upload.put.resumable:
        uploads.rewrite(txn, structs.replace(upload, put=structs.replace(upload.put, resumable=True)))
        leases.end_of_put(txn, upload.id)
