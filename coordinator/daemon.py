"""The coordinator daemon: opens the catalog, serves its routes, and leads if no other does."""

import logging
from pathlib import Path

from ..codec import kernel
from ..protocol.transport.http_client import Http
from ..runtime.daemon import run_all, run_daemon
from ..runtime.http_server import new_app, serving
from .admin.demand import DemandCounter
from .api.admin import AdminRoutes
from .api.auth import Router
from .api.buckets import BucketRoutes
from .api.conversion import ConversionRoutes
from .api.credentials import CredentialRoutes
from .api.join import JoinRoutes
from .api.metrics import MetricsRoutes
from .api.read import ReadRoutes
from .api.rebuild import RebuildRoutes
from .api.register import RegisterRoutes
from .api.releases import ReleaseRoutes
from .api.write import WriteRoutes
from .catalog.database import Catalog
from .context import Context
from .dashboard.backend import DashboardBackend
from .dashboard.routes import Dashboard
from .leader.election import LeaderElection
from .nodes.introducer import Introducer
from .nodes.monitor import NodeMonitor
from .nodes.outbox_sender import OutboxSender
from .planning import brokers
from .settings import CoordinatorSettings

log = logging.getLogger(__name__)


def run_coordinator(
    settings: CoordinatorSettings, backend: DashboardBackend, settings_file: Path | None = None
) -> None:
    run_daemon(settings, lambda: _serve(settings, backend, settings_file))


async def _serve(settings: CoordinatorSettings, backend: DashboardBackend, settings_file: Path | None) -> None:
    brokers.check_settings(settings)
    kernel.self_test()
    catalog = Catalog(settings.catalog, settings.cluster)
    context = Context(settings, catalog, Http(settings.ca_file), settings_file)

    # These run at every coordinator. The election starts the rest of the background work, at the leader only.
    monitor = NodeMonitor(context)
    outbox_sender = OutboxSender(context, monitor)
    election = LeaderElection(context, monitor)
    demand = DemandCounter(catalog)

    app = new_app()
    router = Router(app, context)
    ReadRoutes(context, demand).add_to(router)
    WriteRoutes(context, outbox_sender, demand).add_to(router)
    BucketRoutes(context, outbox_sender, demand).add_to(router)
    ConversionRoutes(context, monitor, outbox_sender, election).add_to(router)
    CredentialRoutes(context, outbox_sender).add_to(router)
    RegisterRoutes(context, monitor).add_to(app)
    AdminRoutes(context, monitor, outbox_sender, election, demand).add_to(router)
    RebuildRoutes(context, outbox_sender, election).add_to(router)
    ReleaseRoutes(context).add_to(router)
    JoinRoutes(context).add_to(app)
    MetricsRoutes(context, monitor, election).add_to(app)
    dashboard = Dashboard(context, backend)
    dashboard.add_to(app)

    try:
        await monitor.begin()
        async with serving(app, settings) as url:
            context.url = url
            log.info("serving", extra={"url": url, "kernel": kernel.path()})
            await run_all(
                catalog.watch_schema(),
                monitor.run(),
                outbox_sender.run(),
                election.run(),
                demand.run(),
                Introducer(context, monitor.registered_boots).run(),
            )
    finally:
        await dashboard.close()
        await monitor.close()
        await context.http.close()
        catalog.close()
