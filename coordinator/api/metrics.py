"""A coordinator's health and metrics. Only the leader reports on the cluster, so that nothing is counted twice."""

from collections.abc import Container, Iterator, Sequence
from typing import get_args
from urllib.parse import urlsplit

from aiohttp import web
from msgspec import structs

from ...protocol.ids import NodeId
from ...protocol.messages.operator_api import (
    METRICS_TOKEN,
    BucketStatus,
    NodeState,
    NodeStatus,
    ObjectCounts,
    RepairStatus,
)
from ...protocol.messages.route import Empty
from ...runtime.metrics import Metric, MetricsExporter
from ..admin.status import cluster_status
from ..context import Context
from ..leader.election import LeaderElection
from ..leader.workers import LeaderWorkers
from ..maintenance import scrub
from ..model.cluster_view import ClusterView
from ..model.problems import Cause
from ..nodes.monitor import NodeMonitor
from ..planning.brokers import general_urls
from .auth import Router

_ValuesByLabels = dict[tuple[str, ...], float]

# The help text of each metric that is one field of a NodeStatus or a RepairStatus, by the field's name.
_NODE_GAUGES = {
    "draining": "Whether the node is being emptied.",
    "used_bytes": "Bytes of shards on the node, when it was last heard.",
    "free_bytes": "Bytes that the node could still take, when it was last heard.",
    "unknown_shards": "Shards on the node that the catalog does not know.",
}
_REPAIR_COUNTERS = {
    "published_bytes": "Bytes that nodes sent to a broker, within and between sites.",
    "delivered_bytes": "Bytes that brokers delivered to nodes.",
    "rs_bytes": "Bytes that Reed-Solomon would have sent for the same repairs.",
    "cross_site_bytes": "Bytes that rounds sent from one site to another.",
    "rs_cross_site_bytes": "Bytes that Reed-Solomon would have sent between sites, with the nearest shards.",
    "copied_bytes": "Bytes of whole shards copied from node to node.",
    "rounds": "Rounds that were committed.",
    "escalations": "Rounds in which helpers had to send more than the minimum.",
}


class MetricsRoutes:
    def __init__(self, context: Context, node_monitor: NodeMonitor, election: LeaderElection) -> None:
        self._context = context
        self._catalog = context.catalog
        self._node_monitor = node_monitor
        self._election = election
        self._exporter = MetricsExporter("coordinator", self._token, self._catalog.refresh, self._collect)

    def add_to(self, app: web.Application) -> None:
        self._exporter.add_to(app)
        app.router.add_get("/metrics/nodes", self._discover_nodes)
        Router(app, self._context).add(METRICS_TOKEN, "sign", self._get_token)

    async def _token(self) -> str:
        return self._context.secrets.keyring.in_use.metrics_token

    async def _get_token(self, _: Empty) -> str:
        return await self._token()

    async def _discover_nodes(self, request: web.Request) -> web.Response:
        """The nodes, in the format of Prometheus's HTTP service discovery."""
        await self._exporter.require_token(request)
        target_groups = []
        for node in self._context.cluster_view().by_name.values():
            url = urlsplit(node.url)
            labels = {"__scheme__": url.scheme, "__metrics_path__": f"{url.path}/metrics", "instance": node.name}
            target_groups.append({"targets": [url.netloc], "labels": labels})
        return web.json_response(target_groups)

    async def _collect(self) -> list[Metric]:
        workers = self._election.workers
        halted = bool(self._catalog.cluster_row.halted)
        broker_errors = self._node_monitor.broker_errors
        broker_urls = general_urls(self._context.settings, self._node_monitor.found_brokers)
        brokers_up: _ValuesByLabels = {(url,): url not in broker_errors for url in broker_urls}
        metrics = [
            Metric("coordinator_leading", "Whether this coordinator runs the background work.", bool(workers)),
            Metric("catalog_halted", "Whether the catalog is out of date, which stops writes.", halted),
            Metric("broker_up", "Whether this coordinator is connected to the broker.", brokers_up, labels=("broker",)),
        ]
        if workers:
            metrics += await self._collect_as_leader(workers)
        return metrics

    async def _collect_as_leader(self, workers: LeaderWorkers) -> list[Metric]:
        status = await cluster_status(self._context, self._node_monitor, workers.repair, workers.conversion)
        metrics = [
            *_node_metrics(status.nodes),
            *_problem_metrics(self._context.cluster_view(), self._context.deliveries.stuck()),
            _objects_metric(status.objects),
            *_bucket_metrics(status.buckets),
            *_repair_metrics(status.repair),
        ]
        scrub_progress = await self._catalog.read_batched(scrub.read_progress)
        if scrub_progress.ended_ns:
            active_seconds = scrub_progress.ended_ns / 1e9
            metrics.append(Metric("scrub_active_timestamp_seconds", "When scrub last advanced.", active_seconds))
        return metrics


def _node_metrics(nodes: Sequence[NodeStatus]) -> Iterator[Metric]:
    yield Metric(
        name="node_state",
        help="1 for the state that the node is in.",
        values={(node.name, state): node.state == state for node in nodes for state in get_args(NodeState)},
        labels=("node", "state"),
    )
    for field, help_text in _NODE_GAUGES.items():
        values: _ValuesByLabels = {(node.name,): getattr(node, field) for node in nodes}
        yield Metric(f"node_{field}", help_text, values, labels=("node",))


def _problem_metrics(view: ClusterView, stuck: Container[NodeId]) -> Iterator[Metric]:
    nodes = view.by_name.values()
    yield Metric(
        name="node_problem",
        help="1 for the cause of the node's problem, if it has one.",
        values={(node.name, cause): node.cause == cause for node in nodes for cause in get_args(Cause)},
        labels=("node", "cause"),
    )
    yield Metric(
        name="node_flapping",
        help="Whether the node keeps failing.",
        values={(node.name,): node.flapping for node in nodes},
        labels=("node",),
    )
    yield Metric(
        name="node_outbox_stuck",
        help="Whether the node is up but does not take its notices.",
        values={(node.name,): node.identity in view.up and node.identity in stuck for node in nodes},
        labels=("node",),
    )


def _objects_metric(counts: ObjectCounts) -> Metric:
    values: _ValuesByLabels = {(health,): count for health, count in structs.asdict(counts).items()}
    return Metric("objects", "Objects, by health.", values, labels=("health",))


def _bucket_metrics(buckets: Sequence[BucketStatus]) -> Iterator[Metric]:
    yield Metric(
        name="bucket_objects",
        help="Objects in the bucket.",
        values={(bucket.info.name,): bucket.info.objects for bucket in buckets},
        labels=("bucket",),
    )
    yield Metric(
        name="bucket_size_bytes",
        help="The size of the bucket's objects, before coding.",
        values={(bucket.info.name,): bucket.info.size for bucket in buckets},
        labels=("bucket",),
    )
    yield Metric(
        name="bucket_free_bytes",
        help="How much more the bucket can take, before coding.",
        values={(bucket.info.name,): bucket.free_size or 0 for bucket in buckets},
        labels=("bucket",),
    )
    yield Metric(
        name="bucket_survivable_machine_losses",
        help="Further losses of whole machines that every object would survive; -1 if some cannot be read.",
        values={(bucket.info.name,): bucket.survives.machines or 0 for bucket in buckets},
        labels=("bucket",),
    )
    yield Metric(
        name="bucket_survivable_node_losses",
        help="Further node losses that every object would survive; -1 if some cannot be read.",
        values={(bucket.info.name,): bucket.survives.nodes for bucket in buckets},
        labels=("bucket",),
    )
    yield Metric(
        name="bucket_unmet_needs",
        help="Latency needs that are not met.",
        values={(bucket.info.name,): len(bucket.unmet_needs) for bucket in buckets},
        labels=("bucket",),
    )


def _repair_metrics(repair: RepairStatus) -> Iterator[Metric]:
    for field, help_text in _REPAIR_COUNTERS.items():
        yield Metric(f"repair_{field}", help_text, getattr(repair, field), kind="counter")
    site_bytes: _ValuesByLabels = {}
    for site, traffic in repair.sites.items():
        site_bytes[site, "in"] = traffic.in_bytes
        site_bytes[site, "out"] = traffic.out_bytes
    yield Metric(
        name="repair_site_bytes",
        help="Bytes that crossed a site's border.",
        values=site_bytes,
        labels=("site", "direction"),
        kind="counter",
    )
    yield Metric("repair_jobs", "Rounds and copies that are running.", len(repair.running))
    yield Metric("repair_paused", "Whether automatic repair is paused.", repair.paused)
    yield Metric("repair_moving", "Whether shards are moving to a new plan.", repair.moving)
    yield Metric(
        "repair_limit_bytes_per_second", "The limit on repair's speed; 0 for none.", repair.limit_bytes_per_second or 0
    )
