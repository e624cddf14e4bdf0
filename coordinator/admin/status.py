"""Reads what `status` and `bucket show` report. health.py judges it, and status_notes.py puts it into words."""

import time
from collections import Counter, defaultdict
from collections.abc import Sequence

from msgspec import structs

from ...codec.code import shard_data_bytes
from ...protocol.ids import NodeName
from ...protocol.messages.operator_api import (
    BucketDetail,
    BucketStatus,
    JobStatus,
    NodeStatus,
    ObjectCounts,
    RepairStatus,
    Status,
)
from ...runtime.text import natural_key
from ..catalog import buckets, counts, damage, inventories, segments, state_records, unmerged
from ..catalog.transaction import Snapshot
from ..context import Context
from ..conversion import progress
from ..conversion.worker import ConversionWorker
from ..model.cluster_view import ClusterView
from ..model.layout import Layout
from ..nodes.monitor import NodeMonitor
from ..planning import brokers
from ..planning.free_space import free_sizes
from ..planning.placer import Placer
from ..rebuild import in_doubt
from ..repair import traffic
from ..repair.worker import RepairWorker
from . import health
from .backups import backup_notes
from .health import AssessedLayout
from .placement_notes import cluster_notes, place_notes
from .status_notes import StatusFacts, status_notes
from .upgrades import with_releases

_UNREADABLE_LISTED = 20


async def cluster_status(
    context: Context, monitor: NodeMonitor, repair_worker: RepairWorker, conversion_worker: ConversionWorker
) -> Status:
    # The event loop changes these, so they are taken here and not in the thread that reads the catalog.
    view = context.cluster_view()
    placer = context.placer()
    has_sites = context.places().has_sites
    immediate = repair_worker.immediate
    running_jobs = repair_worker.running_jobs()
    blockers = repair_worker.blockers()
    activities = conversion_worker.activities()
    lost_since = repair_worker.lost_since
    events = context.events.recent()
    stuck_errors = context.deliveries.stuck()
    broker_errors = list(monitor.broker_errors.values())
    named_brokers = brokers.all_brokers(context.settings, placer.topology, monitor.found_brokers)
    broker_hosts = brokers.embedded_hosts(context.settings, placer, view.by_identity.values(), monitor.found_brokers)
    context.broker_faults.keep_only(view.by_identity.values())
    broker_faults = context.broker_faults.notes()

    def read(snapshot: Snapshot) -> Status:
        registry = snapshot.registry
        halted = snapshot.cluster_row.halted
        layouts = health.assess_layouts(segments.layouts_in_use(snapshot), registry, view, placer)
        unhealthy = [assessed for assessed in layouts if assessed.assessment.health != "healthy"]
        unreadable = [assessed for assessed in unhealthy if assessed.assessment.health == "unreadable"]
        conversions = progress.statuses(snapshot, activities, [assessed.usage for assessed in layouts])
        bucket_statuses = _bucket_statuses(snapshot, layouts, view, placer)
        objects = _object_counts(snapshot, bucket_statuses, unhealthy, unreadable)
        nodes = _node_statuses(snapshot, view, placer)
        repair = structs.replace(_repair_status(snapshot, running_jobs), has_sites=has_sites)
        delays_seconds = health.repair_delays(unhealthy, lost_since, time.monotonic(), context.settings.wait_seconds)
        facts = StatusFacts(
            grace_seconds=context.settings.grace_seconds,
            nodes=nodes,
            stopped_nodes={name for name, node in view.by_name.items() if node.cause == "stopped"},
            flapping_nodes=[name for name, node in view.by_name.items() if node.flapping],
            grace_used_seconds={name: node.grace_used_seconds for name, node in view.by_name.items()},
            stuck_outboxes={view.by_identity[node].name: stuck_errors[node] for node in view.up & stuck_errors.keys()},
            unplanned_nodes=health.unplanned_nodes(registry.buckets.values(), view, placer),
            buckets=bucket_statuses,
            halted=halted,
            unmerged_nodes=[] if halted else [registry.nodes[identity].name for identity in unmerged.nodes(snapshot)],
            versions_in_doubt=0 if halted else in_doubt.count(snapshot),
            broker_errors=broker_errors,
            any_broker_works=len(named_brokers) + len(broker_hosts) > len(broker_errors),
            broker_faults=broker_faults,
            unreadable_objects=objects.unreadable,
            shards_on_down_nodes=any(view.shards_by_node(assessed.layout, "down") for assessed in unhealthy),
            shards_on_unwritable_nodes=any(assessed.layout.holders() & view.unwritable for assessed in unhealthy),
            unrepairable=damage.findings(snapshot, only_undecodable=True),
            paused=repair.paused,
            moving=repair.moving,
            immediate=immediate,
            nodes_lacking=health.most_nodes_lacking(unhealthy, view, placer),
            repair_delays_seconds=delays_seconds,
            blockers=[*blockers, *progress.notes(conversions)],
            placement_notes=cluster_notes(placer.failures, placer.storing, bucket_statuses),
        )
        return Status(
            nodes=nodes,
            objects=objects,
            repair=repair,
            buckets=bucket_statuses,
            notes=[*status_notes(facts), *backup_notes(snapshot, context.settings, context.settings_file)],
            unreadable=_some_addresses(snapshot, unreadable),
            events=events,
            halted=halted,
            coordinator=context.url,
            conversions=conversions,
        )

    return await context.catalog.read(lambda snapshot: with_releases(read(snapshot), snapshot, view))


async def bucket_detail(context: Context, name: str) -> BucketDetail:
    view = context.cluster_view()
    placer = context.placer()

    def read(snapshot: Snapshot) -> BucketDetail:
        bucket = snapshot.registry.bucket(name)
        usages = [usage for usage in segments.layouts_in_use(snapshot) if usage.layout.bucket == bucket.id]
        stored_bytes = Counter[NodeName]()
        for usage in usages:
            code = bucket.scheme_for(usage.layout.label).code
            for node_name, indices in view.shards_by_node(usage.layout, "up", "down", "lost").items():
                stored_bytes[node_name] += shard_data_bytes(code, len(indices) * usage.size)
        info = buckets.infos(snapshot, bucket)[0]
        layouts = health.assess_layouts(usages, snapshot.registry, view, placer)
        status = health.bucket_status(info, bucket, _layouts_at_stake(snapshot, layouts, view), view, placer)
        conversions = progress.statuses(snapshot, {}, usages)
        notes = [*place_notes(placer.failures, placer.storing), *status.notes, *progress.notes(conversions)]
        return BucketDetail(
            status=structs.replace(status, notes=notes),
            groups=bucket.groups,
            stored_bytes=dict(stored_bytes),
            demand=buckets.demand(snapshot, bucket.id),
            sites={node_name: placer.site_of(node_name) for group in bucket.groups for _, node_name in group},
        )

    return await context.catalog.read(read)


def _bucket_statuses(
    snapshot: Snapshot, layouts: Sequence[AssessedLayout], view: ClusterView, placer: Placer
) -> list[BucketStatus]:
    by_bucket: dict[str, list[AssessedLayout]] = defaultdict(list)
    for assessed in layouts:
        by_bucket[assessed.bucket.name].append(assessed)
    at_stake = {name: _layouts_at_stake(snapshot, of_bucket, view) for name, of_bucket in by_bucket.items()}
    free = free_sizes(snapshot.registry.buckets.values(), view, placer)
    statuses = (
        health.bucket_status(info, snapshot.registry.bucket(info.name), at_stake.get(info.name, []), view, placer)
        for info in buckets.infos(snapshot)
    )
    return [structs.replace(status, free_size=free[status.info.name]) for status in statuses]


def _layouts_at_stake(snapshot: Snapshot, of_bucket: Sequence[AssessedLayout], view: ClusterView) -> list[Layout]:
    """The parts of open uploads count, since they may become objects, but not those that have lost too many shards."""
    beyond_repair = {
        assessed.layout: assessed.usage for assessed in of_bucket if health.is_beyond_repair(assessed, view)
    }
    if counts.objects_with(snapshot, beyond_repair.values()):
        return [assessed.layout for assessed in of_bucket]
    return [assessed.layout for assessed in of_bucket if assessed.layout not in beyond_repair]


def _object_counts(
    snapshot: Snapshot,
    bucket_statuses: Sequence[BucketStatus],
    unhealthy: Sequence[AssessedLayout],
    unreadable: Sequence[AssessedLayout],
) -> ObjectCounts:
    """An object is as healthy as its worst segment. The unreadable layouts are among the unhealthy ones."""
    all_objects = sum(bucket.info.objects for bucket in bucket_statuses)
    unreadable_objects = counts.objects_with(snapshot, [assessed.usage for assessed in unreadable])
    unhealthy_objects = counts.objects_with(snapshot, [assessed.usage for assessed in unhealthy])
    return ObjectCounts(
        healthy=all_objects - unhealthy_objects,
        degraded=unhealthy_objects - unreadable_objects,
        unreadable=unreadable_objects,
    )


def _node_statuses(snapshot: Snapshot, view: ClusterView, placer: Placer) -> list[NodeStatus]:
    unknown_shards = inventories.unknown_shards(snapshot)
    described = placer.topology.nodes
    return [
        NodeStatus(
            name=node.name,
            state=node.state,
            state_seconds=round(node.state_seconds, 1),
            draining=node.draining,
            domain="/".join(described[node.name].domain) if node.name in described else "",
            machine=placer.failures.machine_of(node.name)[0],
            url=node.url,
            used_bytes=node.used_bytes,
            free_bytes=node.free_bytes,
            unknown_shards=unknown_shards.get(node.identity, 0),
            problem=node.problem,
        )
        for node in sorted(view.by_name.values(), key=lambda node: natural_key(node.name))
    ]


def _repair_status(snapshot: Snapshot, running_jobs: list[JobStatus]) -> RepairStatus:
    controls = snapshot.registry.controls
    totals = state_records.load(snapshot, traffic.STATE, traffic.TrafficTotals)
    return RepairStatus(
        **structs.asdict(totals),
        paused=controls.paused,
        moving=controls.moving_since is not None,
        limit_bytes_per_second=controls.limit_bytes_per_second,
        running=running_jobs,
    )


def _some_addresses(snapshot: Snapshot, layouts: Sequence[AssessedLayout]) -> list[str]:
    """The addresses of a few objects that have a segment with one of these layouts."""
    if not layouts:
        return []
    keys = segments.some_live_keys(snapshot, (assessed.layout for assessed in layouts), _UNREADABLE_LISTED)
    return sorted({f"{snapshot.registry.buckets[bucket_id].name}/{key}" for bucket_id, key in keys})
