"""The coordinator daemon: opens the catalog, serves its routes, and leads if no other does."""

import logging
from functools import partial
from pathlib import Path

from ..codec import kernel
from ..protocol.errors import Unreachable
from ..protocol.transport.http_client import Http
from ..runtime.daemon import run_all, run_daemon
from ..runtime.http_server import new_app, serving
from .admin.demand import DemandCounter
from .api.admin import AdminRoutes
from .api.auth import Router, authenticate
from .api.buckets import BucketRoutes
from .api.conversion import ConversionRoutes
from .api.credentials import CredentialRoutes
from .api.invitations import InvitationRoutes
from .api.join import JoinRoutes
from .api.metrics import MetricsRoutes
from .api.offline import OfflineRoutes
from .api.offline_settings import OfflineSettingsRoutes
from .api.read import ReadRoutes
from .api.rebuild import RebuildRoutes
from .api.register import RegisterRoutes
from .api.releases import ReleaseRoutes
from .api.secrets import SecretRoutes
from .api.write import WriteRoutes
from .catalog.database import Catalog
from .context import Context
from .dashboard.backend import DashboardBackend
from .dashboard.routes import Dashboard
from .held_secrets import HeldSecrets
from .leader.election import LeaderElection
from .nodes.introducer import Introducer
from .nodes.monitor import NodeMonitor
from .nodes.outbox_sender import OutboxSender
from .offline.catalog_link import DatabaseLink
from .offline.registry_copy import RegistryCopy
from .planning import brokers
from .rotation.follower import KeyringFollower
from .settings import CoordinatorSettings
from .standby import load_registry_copy, serve_as_standby, serve_until_opened

log = logging.getLogger(__name__)


def run_coordinator(
    settings: CoordinatorSettings, backend: DashboardBackend, settings_file: Path | None = None
) -> None:
    if settings.standby_of:
        run_daemon(settings, lambda: serve_as_standby(settings, settings_file))
    else:
        run_daemon(settings, lambda: _serve(settings, backend, settings_file))


async def _open_catalog(
    settings: CoordinatorSettings, settings_file: Path | None, registry_copy: RegistryCopy
) -> Catalog:
    open_catalog = partial(Catalog, settings.catalog, settings.cluster)
    try:
        return open_catalog()
    except Unreachable as error:
        if not registry_copy.allows_offline_reads:
            raise
        log.warning("starting without the catalog", extra={"cause": str(error)})
    return await serve_until_opened(settings, HeldSecrets(settings, settings_file), registry_copy, open_catalog)


async def _serve(settings: CoordinatorSettings, backend: DashboardBackend, settings_file: Path | None) -> None:
    brokers.check_settings(settings)
    kernel.self_test()
    registry_copy = load_registry_copy(settings, settings_file)
    catalog = await _open_catalog(settings, settings_file, registry_copy)
    context = Context(settings, catalog, Http(settings.ca_file), settings_file)

    # These run at every coordinator. The election starts the rest of the background work, at the leader only.
    monitor = NodeMonitor(context)
    outbox_sender = OutboxSender(context, monitor)
    keyring_follower = KeyringFollower(context)
    election = LeaderElection(context, monitor, keyring_follower)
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
    OfflineSettingsRoutes(context, outbox_sender).add_to(router)
    link = DatabaseLink(catalog, registry_copy)
    offline = OfflineRoutes(
        settings, context.secrets, context.node_client, registry_copy, link, partial(authenticate, context)
    )
    offline.add_to(app)
    JoinRoutes(context).add_to(app)
    SecretRoutes(context, election).add_to(app)
    invitations = InvitationRoutes(context, outbox_sender)
    invitations.add_to(router)
    MetricsRoutes(context, monitor, election).add_to(app)
    dashboard = Dashboard(context, backend)
    dashboard.add_to(app)

    try:
        await keyring_follower.begin()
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
                offline.run(),
                keyring_follower.run(),
                invitations.run(),
                Introducer(context, monitor.registered_boots).run(),
            )
    finally:
        await dashboard.close()
        await monitor.close()
        await context.http.close()
        catalog.close()
