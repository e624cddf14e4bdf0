"""How each bucket's conversion stands, for `status` and for those who wait for it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ...protocol.formats.registry import Bucket
from ...protocol.messages.conversion_api import ConversionStatus
from ...runtime.text import format_size
from ..catalog import conversions, usage
from ..catalog.segments import LayoutUsage
from ..catalog.transaction import Snapshot

_WAITS_FOR_REPAIR = "It waits for repair, which comes first."


class Activity(NamedTuple):
    """What the worker knows of one bucket, beyond the catalog."""

    done_bytes: int = 0  # by the running jobs
    blockers: Sequence[str] = ()
    is_blocked: bool = False  # no job runs, and every layout that is due has a blocker
    waits_for_repair: bool = False


def statuses(
    snapshot: Snapshot, activities: Mapping[str, Activity], usages: Iterable[LayoutUsage] | None = None
) -> list[ConversionStatus]:
    """Of the buckets that have segments of another scheme, in the order of their names."""
    backlog = conversions.backlog(snapshot, usages)
    bucket_ids = {each.layout.bucket for each in (*backlog.objects, *backlog.parts)}
    buckets = sorted((snapshot.registry.buckets[bucket_id] for bucket_id in bucket_ids), key=lambda each: each.name)
    return [_status(snapshot, bucket, backlog, activities) for bucket in buckets]


def status_of(snapshot: Snapshot, name: str, activities: Mapping[str, Activity]) -> ConversionStatus:
    snapshot.require_current()
    return _status(snapshot, snapshot.registry.bucket(name), conversions.backlog(snapshot), activities)


def _status(
    snapshot: Snapshot, bucket: Bucket, backlog: conversions.Backlog, activities: Mapping[str, Activity]
) -> ConversionStatus:
    due = [each for each in backlog.objects if each.layout.bucket == bucket.id]
    activity = activities.get(bucket.id, Activity()) if due else Activity()
    return ConversionStatus(
        bucket=bucket.name,
        code=bucket.code,
        placement=bucket.placement,
        size=usage.by_bucket(snapshot, bucket.id).get(bucket.id, usage.BucketUsage()).size,
        remaining_segments=sum(each.segments for each in due),
        remaining_bytes=max(0, sum(each.size for each in due) - activity.done_bytes),
        upload_bytes=sum(each.size for each in backlog.parts if each.layout.bucket == bucket.id),
        open_puts=conversions.puts_in_former_schemes(snapshot, bucket),
        blockers=[*activity.blockers, *([_WAITS_FOR_REPAIR] if activity.waits_for_repair else [])],
        blocked=activity.is_blocked and not activity.waits_for_repair,
    )


def notes(of_buckets: Iterable[ConversionStatus]) -> Iterator[str]:
    for status in of_buckets:
        name = status.bucket
        if status.remaining_segments:
            left = f"{format_size(status.remaining_bytes)} of {format_size(status.size)} left"
            yield " ".join([f"Converting {name} to {status.scheme}: {left}.", *status.blockers])
        else:
            yield (
                f"Unfinished uploads in {name} hold {format_size(status.upload_bytes)} in an earlier code or "
                "placement. Each is converted once it is completed."
            )
