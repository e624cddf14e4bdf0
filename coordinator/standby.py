"""Runs a coordinator without a catalog: a standby, or one that cannot reach its database when it starts.

It serves offline reads. Every other route gives `Unreachable`, so that its callers go on to another coordinator.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn, TypeVar

from aiohttp import web

from ..protocol.errors import Unavailable, Unreachable
from ..protocol.messages.route import PREFIX
from ..protocol.security import tokens
from ..protocol.security.tls import require_private_url
from ..protocol.transport.http_client import Coordinators, Http
from ..runtime.daemon import run_all
from ..runtime.enrollment import Enrollment
from ..runtime.http_server import new_app, serving
from ..runtime.metrics import Metric, MetricsExporter
from ..runtime.secret_fetcher import SecretFetcher
from .api.offline import OfflineRoutes
from .held_secrets import HeldSecrets
from .node_client import NodeClient
from .offline.catalog_link import CatalogLink, NoCatalog, StandbyLink
from .offline.registry_copy import RegistryCopy
from .settings import CoordinatorSettings

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRY_SECONDS = 1


def load_registry_copy(settings: CoordinatorSettings, settings_file: Path | None) -> RegistryCopy:
    return RegistryCopy(settings.cluster, settings_file.with_suffix(".registry") if settings_file else None)


async def serve_as_standby(settings: CoordinatorSettings, settings_file: Path | None) -> None:
    for url in settings.standby_of:
        require_private_url(url, settings.allow_plaintext)
    http = Http(settings.ca_file)
    copy = load_registry_copy(settings, settings_file)
    secrets = HeldSecrets(settings, settings_file)
    fetcher = SecretFetcher(settings, settings_file, secrets.token_of(tokens.STANDBY))
    fetcher.on_change = lambda: secrets.use(fetcher.secrets.keyring or secrets.keyring)
    token = partial(secrets.token_of, tokens.ADMIN)
    link = StandbyLink(Coordinators(http, settings.standby_of, token, timeout_seconds=0), copy)
    try:
        app, routes = _build_app(settings, secrets, http, copy, link, "is a standby, and never has the catalog")
        async with serving(app, settings) as link.url:
            log.info("serving as a standby", extra={"url": link.url})
            await run_all(routes.run(), Enrollment(fetcher, http, settings.standby_of).run(link.url))
    finally:
        await http.close()


async def serve_until_opened(
    settings: CoordinatorSettings, secrets: HeldSecrets, copy: RegistryCopy, open_catalog: Callable[[], T]
) -> T:
    """Serve offline reads until `open_catalog`, which blocks, no longer raises `Unreachable`."""
    http = Http(settings.ca_file)
    try:
        app, routes = _build_app(settings, secrets, http, copy, NoCatalog(), "is cut off from the catalog")
        async with serving(app, settings):
            background = asyncio.create_task(routes.run())
            try:
                return await _keep_trying(open_catalog)
            finally:
                background.cancel()
                await asyncio.wait([background])
    finally:
        await http.close()


async def _keep_trying(open_catalog: Callable[[], T]) -> T:
    while True:
        await asyncio.sleep(_RETRY_SECONDS)
        try:
            return await asyncio.to_thread(open_catalog)
        except Unreachable as error:
            log.debug("the catalog is still out of reach", extra={"cause": str(error)})


def _build_app(
    settings: CoordinatorSettings,
    secrets: HeldSecrets,
    http: Http,
    copy: RegistryCopy,
    link: CatalogLink,
    why_no_catalog: str,
) -> tuple[web.Application, OfflineRoutes]:
    async def refuse(request: web.Request) -> NoReturn:
        raise Unreachable(f"{request.url.origin()} {why_no_catalog}")

    async def token() -> str:
        return secrets.keyring.in_use.metrics_token

    async def check() -> None:
        if link.was_cut_off:
            raise Unavailable("it is cut off from the catalog")

    async def collect() -> list[Metric]:
        return []

    app = new_app()
    routes = OfflineRoutes(settings, secrets, NodeClient(http, lambda: secrets.signer), copy, link)
    routes.add_to(app)
    app.router.add_post(f"{PREFIX}/{{route}}", refuse)
    MetricsExporter("coordinator", token, check, collect).add_to(app)
    return app, routes
