"""The node daemon: opens its data directory, serves its routes, and stays registered with the cluster."""

import asyncio
import logging
from pathlib import Path

from aiohttp import web

from ..codec import kernel
from ..protocol.errors import BadRequest
from ..protocol.security.tls import require_private_url
from ..protocol.transport.http_client import Http
from ..runtime.daemon import run_all, run_daemon, run_periodically
from ..runtime.http_server import new_app, serving
from ..runtime.secret_fetcher import SecretFetcher
from .api.control import ControlRoutes
from .api.heartbeats import HeartbeatRoutes
from .api.introductions import add_introduction_route
from .api.shards import ShardRoutes
from .context import Context
from .membership import stay_registered
from .metrics import add_metrics_routes
from .settings import NodeSettings
from .startup import find_identity, open_store
from .storage.activity import DiskActivity
from .storage.store import Store
from .tasks.runner import TaskRunner
from .threads import DiskThreads, ThreadPool

log = logging.getLogger(__name__)

_ORPHAN_CHECK_SECONDS = 5
_CLOSE_SECONDS = 2


def run_node(settings: NodeSettings, *, wait_for_disk: bool, settings_file: Path | None = None) -> None:
    """The node adds the coordinators that it learns of to `settings_file`."""
    run_daemon(settings, lambda: _serve(settings, wait_for_disk, settings_file))


def build_app(context: Context, tasks: TaskRunner) -> web.Application:
    app = new_app()
    ShardRoutes(context).add_to(app)
    ControlRoutes(context, tasks).add_to(app)
    HeartbeatRoutes(context).add_to(app)
    add_introduction_route(app, context)
    add_metrics_routes(app, context)
    return app


async def _serve(settings: NodeSettings, wait_for_disk: bool, settings_file: Path | None) -> None:
    _check_coordinators(settings)
    activity = DiskActivity()
    disk = DiskThreads(on_start=activity.attach)
    identity = await find_identity(settings, disk, wait=wait_for_disk)
    kernel.self_test()
    fetcher = SecretFetcher(settings, settings_file, settings.node_token)
    store, health = await open_store(settings, identity, disk, activity)
    context = Context(settings, identity.identity, store, disk, health, Http(settings.ca_file), fetcher)
    try:
        await run_all(health.run(), context.upkeep.run(), _serve_once_checked(context, settings_file))
    finally:
        await context.http.close()
        await _close_store(store)


async def _serve_once_checked(context: Context, settings_file: Path | None) -> None:
    """Nobody hears from the node until it has checked its disk, be it with a bad result."""
    settings = context.settings
    await context.health.checked.wait()
    tasks = TaskRunner(context)
    try:
        async with serving(build_app(context, tasks), settings) as url:
            log.info("serving", extra={"node": settings.name, "url": url, "kernel": kernel.path()})
            context.broker.offer(url)
            await run_all(
                stay_registered(context, url, settings_file),
                run_periodically("ending orphaned tasks", tasks.drop_orphans, _ORPHAN_CHECK_SECONDS),
            )
    finally:
        await tasks.close()
        await context.broker.close()


async def _close_store(store: Store) -> None:
    """All that was acknowledged is durable already, so a disk that hangs is not waited for."""
    try:
        async with asyncio.timeout(_CLOSE_SECONDS):
            await ThreadPool("disk-close", threads=1, cancel_wait_seconds=0).run(store.close)
    except TimeoutError:
        log.warning("stopping without closing the index, since the disk does not answer")


def _check_coordinators(settings: NodeSettings) -> None:
    for url in settings.coordinators:
        require_private_url(url, settings.allow_plaintext)
    if not settings.coordinators:
        raise BadRequest("The settings name no coordinator. List their URLs under `coordinators`.")
