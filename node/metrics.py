"""A node's health and metrics."""

from aiohttp import web

from ..protocol.errors import Unavailable
from ..protocol.security.tokens import metrics_token
from ..runtime.metrics import Metric, MetricsExporter
from .context import Context


def add_metrics_routes(app: web.Application, context: Context) -> None:
    health = context.health

    async def token() -> str:
        return context.fetcher.secrets.metrics_token or metrics_token(context.settings.node_token)

    async def check_health() -> None:
        if health.problem:
            raise Unavailable(health.problem.text)

    async def collect() -> list[Metric]:
        problem = health.problem
        return [
            Metric("store_used_bytes", "Bytes of shards on this node.", context.store.counters.used_bytes),
            Metric("store_free_bytes", "Bytes that it can still store.", health.free_bytes()),
            Metric("disk_readable", "Whether its shards can be read.", not problem or problem.readable),
            Metric("disk_writable", "Whether its disk is fit for writes.", not problem),
            Metric("disk_bad_files", "Shard files that give I/O errors.", health.survey.bad),
            Metric("disk_errors", "I/O errors of its disk.", health.activity.errors, kind="counter"),
        ]

    MetricsExporter("node", token, check_health, collect, collect_if_unhealthy=True).add_to(app)
