"""Judges the health of layouts and buckets for `status`, from what was read of the catalog. No I/O."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from ...protocol.formats.registry import Bucket
from ...protocol.ids import NodeName
from ...protocol.messages.client_api import BucketInfo
from ...protocol.messages.operator_api import BucketStatus, BucketSurvival
from ...runtime.text import natural_key
from ..catalog.segments import LayoutUsage
from ..model.cluster_view import ClusterView
from ..model.layout import Layout
from ..model.registry import Registry
from ..planning.failure_model import Survival
from ..planning.placer import Placer, as_shards_by_node
from ..planning.repair_queue import nodes_lacking_for
from ..planning.steps import LayoutHealth, assess, remaining_delay
from .placement_notes import bucket_notes


@dataclass(frozen=True)
class AssessedLayout:
    usage: LayoutUsage
    bucket: Bucket  # under the layout's scheme
    assessment: LayoutHealth

    @property
    def layout(self) -> Layout:
        return self.usage.layout


def assess_layouts(
    usages: Iterable[LayoutUsage], registry: Registry, view: ClusterView, placer: Placer
) -> list[AssessedLayout]:
    assessed = []
    for usage in usages:
        bucket = registry.bucket_of(usage.layout)
        assessed.append(AssessedLayout(usage, bucket, assess(usage.layout, bucket.code, view, placer)))
    return assessed


def is_beyond_repair(assessed: AssessedLayout, view: ClusterView) -> bool:
    """Whether too few committed shards would be left even if every node returned."""
    if assessed.assessment.health != "unreadable":
        return False
    shards_by_node = view.shards_by_node(assessed.layout, "up", "down", "lost")
    return len({index for indices in shards_by_node.values() for index in indices}) < assessed.bucket.code.k


def bucket_status(
    info: BucketInfo, bucket: Bucket, layouts: Sequence[Layout], view: ClusterView, placer: Placer
) -> BucketStatus:
    """The worst case over the bucket's layouts, with the nodes that are up. An empty bucket is judged by its plan."""
    schemes = [bucket.scheme_for(layout.label) for layout in layouts] or [bucket.scheme] * len(bucket.groups)
    if layouts:
        placements = [view.shards_by_node(layout, "up") for layout in layouts]
    else:
        up = {name for name, node in view.by_name.items() if node.identity in view.sound}  # others get no new shards
        placements = [
            as_shards_by_node((index, name) for index, name in group if name in up) for group in bucket.groups
        ]
    with_schemes = list(zip(placements, schemes, strict=True))
    worst = Survival.worst_of([placer.survival(held, scheme.code.k) for held, scheme in with_schemes])
    domains = placer.failures.domains
    unmet_needs: set[str] = set()
    if bucket.placement == "latency":
        converted = (held for held, scheme in with_schemes if scheme == bucket.scheme)
        unmet_needs = {need for held in converted for need in placer.unmet_needs(held)}
    survives = BucketSurvival(
        nodes=worst.node_losses,
        domains=[domain for domain in domains if domain not in worst.fatal_domains],
        fatal_domains=[domain for domain in domains if domain in worst.fatal_domains],
        machines=worst.machine_losses,
        fatal_machines=sorted(worst.fatal_machines, key=natural_key),
    )
    converted_layouts = [layout for layout in layouts if bucket.scheme_for(layout.label) == bucket.scheme]
    notes = bucket_notes(info, bucket, converted_layouts, view, placer)
    return BucketStatus(info=info, survives=survives, unmet_needs=sorted(unmet_needs), notes=notes)


def most_nodes_lacking(unhealthy: Iterable[AssessedLayout], view: ClusterView, placer: Placer) -> int:
    """How many more nodes it would take to repair all of these layouts."""
    lacking = (nodes_lacking_for(assessed.usage, assessed.bucket, view, placer) for assessed in unhealthy)
    return max(lacking, default=0)


def repair_delays(
    unhealthy: Iterable[AssessedLayout], lost_since: Mapping[Layout, float], now: float, wait_seconds: float
) -> list[float]:
    """For each layout that has a copy to replace and can be repaired, the seconds until its repair is due."""
    delays = []
    for assessed in unhealthy:
        has_work = assessed.assessment.lost_copies or assessed.assessment.evacuating
        if has_work and assessed.assessment.health == "degraded":
            waited_seconds = now - lost_since.get(assessed.layout, now)
            delays.append(remaining_delay(assessed.assessment, assessed.bucket.code, waited_seconds, wait_seconds))
    return delays


def unplanned_nodes(buckets: Collection[Bucket], view: ClusterView, placer: Placer) -> list[NodeName]:
    """The nodes that could store shards, and that no spread bucket's plan uses.

    Latency and cost plans leave nodes out on purpose, so without a spread bucket there are none.
    """
    spread = [bucket for bucket in buckets if bucket.placement == "spread"]
    if not spread:
        return []
    planned = {name for bucket in spread for group in bucket.groups for _, name in group}
    unused = placer.storing - planned - placer.failures.doubtful  # a plan may leave those out, and they have a note
    return [name for name, node in view.by_name.items() if name in unused and node.state == "up" and not node.draining]
