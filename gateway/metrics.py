"""A gateway's health and metrics."""

from aiohttp import web

from ..client.session import Session
from ..protocol.messages.operator_api import METRICS_TOKEN
from ..protocol.messages.route import Empty
from ..runtime.metrics import Metric, MetricsExporter
from ..runtime.secret_fetcher import SecretFetcher


def add_metrics_routes(app: web.Application, session: Session, fetcher: SecretFetcher) -> None:
    """`session` has the gateway's own credential."""
    cached_token = ""  # Until the metrics token first changes, and so comes with the other secrets.

    async def fetch_token() -> str:
        nonlocal cached_token
        cached_token = await session.call(METRICS_TOKEN, Empty())
        return cached_token

    async def get_token() -> str:
        return fetcher.secrets.metrics_token or cached_token or await fetch_token()

    async def collect() -> list[Metric]:
        return []

    # The health check fetches the token each time, which shows that a coordinator responds and accepts the gateway.
    MetricsExporter("gateway", get_token, fetch_token, collect).add_to(app)
