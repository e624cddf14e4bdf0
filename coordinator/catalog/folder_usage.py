"""Adds up the space under a folder, a bounded run of keys at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from sqlalchemy import func, select

from ...protocol.messages.usage_api import SumUsage, Usage, UsagePage
from . import retained_versions, usage
from .objects import PAST_PREFIX
from .schema import objects, parts, uploads
from .transaction import Snapshot


def sum_page(snapshot: Snapshot, request: SumUsage) -> UsagePage:
    snapshot.require_current()
    bucket_id = snapshot.registry.bucket(request.bucket).id
    name = request.folder.encode()
    folder = name if not name or name.endswith(b"/") else name + b"/"
    low = max(folder, request.after.encode() + b"\0")
    high = folder + PAST_PREFIX
    usages: dict[bytes, Usage] = defaultdict(Usage)
    last_key = None

    def subfolder_of(key: bytes) -> bytes:
        slash_at = key.find(b"/", len(folder)) if request.by_subfolder else -1
        return key[: slash_at + 1] if slash_at >= 0 else folder

    if not folder and not request.by_subfolder and not request.after:
        totals = usage.by_bucket(snapshot, bucket_id).get(bucket_id, usage.BucketUsage())
        usages[folder] = Usage(totals.objects, totals.size)
    else:
        sizes = _object_sizes(snapshot, bucket_id, low, high, request.limit)
        counts = Counter[bytes]()
        sums = Counter[bytes]()
        for key, size in sizes:
            subfolder = subfolder_of(key)
            counts[subfolder] += 1
            sums[subfolder] += size
        usages.update((subfolder, Usage(count, sums[subfolder])) for subfolder, count in counts.items())
        if len(sizes) == request.limit:
            last_key = sizes[-1][0]
            high = last_key + b"\0"

    for key, other in _other_usages(snapshot, bucket_id, low, high):
        usages[subfolder_of(key)] += other
    if name != folder and not request.after:
        for _, size in _object_sizes(snapshot, bucket_id, name, name + b"\0", 1):
            usages[name] += Usage(1, size)
        for _, other in _other_usages(snapshot, bucket_id, name, name + b"\0"):
            usages[name] += other
    in_use = {subfolder.decode(): each for subfolder, each in usages.items() if each != Usage()}
    return UsagePage(in_use, last_key.decode() if last_key else None)


def _object_sizes(snapshot: Snapshot, bucket_id: str, low: bytes, high: bytes, count: int) -> list[tuple[bytes, int]]:
    in_range = (objects.c.bucket == bucket_id, objects.c.key >= low, objects.c.key < high)
    statement = select(objects.c.key, objects.c.size).where(*in_range).order_by(objects.c.key).limit(count)
    return [(row.key, row.size) for row in snapshot.rows(statement)]


def _other_usages(snapshot: Snapshot, bucket_id: str, low: bytes, high: bytes) -> Iterator[tuple[bytes, Usage]]:
    """Each open upload and each retained version, with its key."""
    stored = select(func.sum(parts.c.size)).where(parts.c.upload == uploads.c.id).scalar_subquery()
    in_range = (uploads.c.bucket == bucket_id, uploads.c.key >= low, uploads.c.key < high)
    for key, size in snapshot.rows(select(uploads.c.key, stored).where(*in_range)):
        yield key, Usage(unfinished=1, unfinished_size=int(size or 0))
    for version_id, retirement in retained_versions.retirements(snapshot).items():
        key = retirement.tombstone.key.encode()
        is_in_range = retirement.tombstone.bucket == bucket_id and low <= key < high
        if is_in_range and (retained := retained_versions.find(snapshot, version_id)):
            yield key, Usage(old_versions=1, old_size=retained.version.size)
