"""What every daemon tells a monitor: /health to anyone, and /metrics to whoever has the metrics token."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import PROCESS_COLLECTOR, Counter, Histogram, core, disable_created_metrics, generate_latest
from prometheus_client import values as counter_values
from prometheus_client.registry import Collector

from ..protocol.errors import PlanariaError
from ..protocol.security.tokens import same
from .http_server import token_in

_DURATION_BUCKETS_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, math.inf)
_CHECK_TIMEOUT_SECONDS = 5
_CHECK_REUSE_SECONDS = 1
_METHODS = frozenset(("GET", "HEAD", "PUT", "POST", "DELETE"))
_CLIENT_CLOSED_REQUEST = 499  # nginx's status for a caller that went away


@dataclass(frozen=True)
class Metric:
    """A value that a daemon reads from its own state at each scrape."""

    name: str  # without planaria_, and a counter's without _total
    help: str
    values: float | Mapping[tuple[str, ...], float]  # one number, or a number for each tuple of label values
    labels: tuple[str, ...] = ()
    kind: Literal["gauge", "counter"] = "gauge"


def _configure_prometheus_client() -> None:
    # By default there is a _created series beside every counter and histogram.
    disable_created_metrics()  # type: ignore[no-untyped-call]
    # A PROMETHEUS_MULTIPROC_DIR that was set for another program would put the counters in that program's files.
    counter_values.ValueClass = counter_values.MutexValue


class _LogCounter(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages = Counter("planaria_log_messages", "Warnings and errors logged.", ("level",), registry=None)
        self._warnings = self.messages.labels("warning")
        self._errors = self.messages.labels("error")

    def emit(self, record: logging.LogRecord) -> None:
        counter = self._errors if record.levelno >= logging.ERROR else self._warnings
        counter.inc()


class MetricsExporter:
    """Serves /health and /metrics, and counts a daemon's requests and its logged warnings.

    `token` gives the metrics token, `check` raises unless the daemon can do its job, and `collect` gives its metrics.
    """

    def __init__(
        self,
        role: str,
        token: Callable[[], Awaitable[str]],
        check: Callable[[], Awaitable[object]],
        collect: Callable[[], Awaitable[Iterable[Metric]]],
        *,
        collect_if_unhealthy: bool = False,
    ) -> None:
        self._role = role
        self._token = token
        self._check = check
        self._collect = collect
        self._collect_if_unhealthy = collect_if_unhealthy  # for a `collect` that can neither block nor fail
        _configure_prometheus_client()
        self._requests = Counter(
            "planaria_requests", "HTTP requests answered.", ("route", "method", "code"), registry=None
        )
        self._durations = Histogram(
            "planaria_request_duration_seconds",
            "Time taken over HTTP requests.",
            ("route", "method"),
            buckets=_DURATION_BUCKETS_SECONDS,
            registry=None,
        )
        self._requests_with = cache(self._requests.labels)  # `labels` takes longer than the counting does
        self._durations_with = cache(self._durations.labels)
        self._log_counter = _LogCounter()
        self._latest_check: asyncio.Task[bool] | None = None  # running or finished; `_healthy` replaces it
        self._check_started_at = -math.inf

    def add_to(self, app: web.Application) -> None:
        """Install it as the outermost middleware and not as routes, since on a gateway those paths name buckets too."""

        @web.middleware
        async def observe(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.path == "/health" and _from_a_monitor(request):
                return await self._health()
            if request.path == "/metrics" and _from_a_monitor(request):
                return await self._metrics(request)
            started_at = time.monotonic()
            status = 500
            try:
                response = await handler(request)
                status = response.status
                return response
            except web.HTTPException as raised_response:
                status = raised_response.status
                raise
            except (asyncio.CancelledError, ConnectionError):
                status = _CLIENT_CLOSED_REQUEST
                raise
            finally:
                self._count(request, status, time.monotonic() - started_at)

        app.middlewares.insert(0, observe)
        logging.getLogger().addHandler(self._log_counter)

    async def require_token(self, request: web.Request) -> None:
        try:
            wanted = await self._token()
        except PlanariaError:
            raise web.HTTPServiceUnavailable(
                text="The token cannot be checked until a coordinator answers.\n"
            ) from None
        if not same(token_in(request), wanted):
            raise web.HTTPUnauthorized(
                text="This needs the token that `planaria metrics token` prints.\n",
                headers={"WWW-Authenticate": "Bearer"},
            )

    async def _healthy(self) -> bool:
        """Anyone may ask, so callers share one check: asking often costs nothing, and piles up no threads."""
        check = self._latest_check
        if not check or (check.done() and time.monotonic() - self._check_started_at > _CHECK_REUSE_SECONDS):
            check = asyncio.create_task(self._passes_check())
            self._latest_check = check
            self._check_started_at = time.monotonic()
        done, _ = await asyncio.wait([check], timeout=_CHECK_TIMEOUT_SECONDS)
        return check in done and check.result()

    async def _passes_check(self) -> bool:
        try:
            await self._check()
        except Exception:
            return False
        return True

    async def _health(self) -> web.Response:
        if await self._healthy():
            return web.Response(text="ok\n")
        return web.Response(status=503, text="unhealthy\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        await self.require_token(request)
        healthy = await self._healthy()
        metrics = [Metric("healthy", "Whether /health answers ok.", healthy)]
        if healthy or self._collect_if_unhealthy:
            metrics.extend(await self._collect())
        collectors = (self._requests, self._log_counter.messages, self._durations, PROCESS_COLLECTOR)
        body = await asyncio.to_thread(generate_latest, _Scrape(self._role, metrics, collectors))
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    def _count(self, request: web.Request, status: int, seconds: float) -> None:
        """The labels come from the table of routes, never from the request, so they are few and name no object."""
        resource = request.match_info.route.resource
        route = resource.canonical if resource else "none"
        method = request.method if request.method in _METHODS else "other"
        self._requests_with(route, method, status).inc()
        self._durations_with(route, method).observe(seconds)


def _from_a_monitor(request: web.Request) -> bool:
    """Tells a monitor's request from an S3 request, which is signed in its query or in a header."""
    unsigned = not request.query_string and not request.headers.get("Authorization", "").startswith("AWS")
    return unsigned and request.method in ("GET", "HEAD")


@cache
def _version() -> str:
    from importlib.metadata import version  # slow to load, and only a scrape needs it

    return version("planaria")


@dataclass(frozen=True)
class _Scrape(Collector):
    """Everything that one response to /metrics holds, as a collector that prometheus-client can render."""

    role: str
    metrics: Sequence[Metric]
    collectors: Sequence[Collector]

    def collect(self) -> Iterator[core.Metric]:
        yield core.InfoMetricFamily("planaria", "What this daemon is.", {"role": self.role, "version": _version()})
        for metric in self.metrics:
            family_class = core.CounterMetricFamily if metric.kind == "counter" else core.GaugeMetricFamily
            family = family_class(f"planaria_{metric.name}", metric.help, labels=metric.labels)
            values = metric.values if isinstance(metric.values, Mapping) else {(): metric.values}
            for labels, value in values.items():
                family.add_metric(labels, value)
            yield family
        for collector in self.collectors:
            yield from collector.collect()
