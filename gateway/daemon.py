"""The gateway daemon: it verifies the signature of each request, and then runs its operation."""

import logging
import time
from pathlib import Path

from aiohttp import web

from ..client.session import Connections, Session
from ..client.settings import ClientSettings
from ..codec import kernel
from ..runtime.daemon import run_all, run_daemon
from ..runtime.enrollment import Enrollment
from ..runtime.http_server import serving
from ..runtime.secret_fetcher import SecretFetcher
from .announcer import announce
from .authenticated_request import AuthenticatedRequest
from .credentials import CredentialCache
from .download_body import download_budget
from .errors import unsupported
from .exchange import Exchange
from .metrics import add_metrics_routes
from .request_head import parse_head
from .router import find_operation
from .settings import GatewaySettings
from .signature import parse_signature

log = logging.getLogger(__name__)

# aiohttp's defaults are too low: a listing's URL can hold three encoded keys, and each metadata name is a header.
_HEAD_LIMITS = {"max_line_size": 32 * 1024, "max_field_size": 32 * 1024, "max_headers": 256}


class Gateway:
    def __init__(self, settings: GatewaySettings, credentials: CredentialCache) -> None:
        self._region = settings.region
        self._credentials = credentials
        self._domains = settings.bucket_domains()
        self._download_budget = download_budget(settings.download_buffer_bytes)

    def add_to(self, app: web.Application) -> None:
        async def defer_continue(_: web.Request) -> None:
            """Send no 100 Continue here. `Exchange.read_body` sends it once the body is wanted."""

        app.router.add_route("*", r"/{path:[\s\S]*}", self._handle, expect_handler=defer_continue)

    async def _handle(self, http: web.Request) -> web.StreamResponse:
        exchange = Exchange(http)
        try:
            head = parse_head(http.method, http.raw_path, http.headers.items(), self._domains)
            # A form's signature is in its body, so it would otherwise be refused as unsigned.
            if http.method == "POST" and http.content_type == "multipart/form-data" and not head.key:
                raise unsupported("uploads from a form; use a presigned PUT")
            signature = parse_signature(head, time.time())
            credential = await self._credentials.find(signature.access_key)
            session = credential.session.for_transfer(is_abandoned=exchange.has_hung_up)
            if http.method in ("GET", "HEAD"):
                session = session.with_offline_reads(exchange.mark_stale)
            request = AuthenticatedRequest(
                exchange=exchange,
                head=head,
                signature=signature.verify(credential.secret),
                session=session,
                region=self._region,
                download_budget=self._download_budget,
            )
            operation = find_operation(head)
            exchange.operation = operation.name
            return await operation.run(request)
        except Exception as error:
            return exchange.error_response(error)


async def _serve(settings: GatewaySettings, settings_file: Path | None) -> None:
    kernel.self_test()
    fetcher = SecretFetcher(settings, settings_file, settings.gateway_token)
    connections = Connections(
        ClientSettings(
            coordinators=settings.coordinators,
            token=fetcher.token,
            at=settings.at,
            retry_seconds=settings.retry_seconds,
            ca_file=settings.ca_file,
            allow_plaintext=settings.allow_plaintext,
        )
    )
    enrollment = Enrollment(fetcher, connections.http, settings.coordinators)
    connections.renew_token = enrollment.fetch_token

    def use_token() -> None:
        connections.token = fetcher.token

    fetcher.on_change = use_token
    credentials = CredentialCache(connections)
    app = web.Application(handler_args=_HEAD_LIMITS)
    Gateway(settings, credentials).add_to(app)
    add_metrics_routes(app, Session(connections), fetcher)
    try:
        async with serving(app, settings) as url:
            log.info("serving", extra={"url": url, "kernel": kernel.path()})
            await run_all(announce(Session(connections), url), enrollment.run(url))
    finally:
        credentials.close()
        await connections.close()


def run_gateway(settings: GatewaySettings, settings_file: Path | None = None) -> None:
    run_daemon(settings, lambda: _serve(settings, settings_file))
