"""The route by which a node registers: when it starts, at intervals, and whenever a coordinator recalls it."""

from contextvars import ContextVar

from aiohttp import web
from aiohttp.typedefs import Handler

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict, Denied, Unavailable
from ...protocol.messages import operator_api as api
from ...protocol.security.keyring import Recipient
from ...runtime.http_server import add_route
from ..context import Context
from ..nodes.monitor import NodeMonitor
from ..rotation import admission
from .auth import authenticate

_source_host: ContextVar[str | None] = ContextVar("source_host")  # of the request that is being handled


@web.middleware
async def _note_source_host(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Where a node connects from helps to explain why its address does not answer."""
    _source_host.set(request.remote)
    return await handler(request)


class RegisterRoutes:
    def __init__(self, context: Context, monitor: NodeMonitor) -> None:
        self._context = context
        self._monitor = monitor

    def add_to(self, app: web.Application) -> None:
        app.middlewares.append(_note_source_host)
        add_route(app, api.REGISTER, self._authenticate, self._register)

    async def _authenticate(self, token: str) -> str:
        await authenticate(self._context, token, "register")
        return token

    async def _register(self, token: str, request: api.Register) -> api.RegisterResponse:
        limits.check_name(request.name, "a node")
        if request.cluster != self._context.settings.cluster:
            raise BadRequest(f"{request.name} belongs to another cluster than this coordinator does.")
        if request.heartbeat.identity in self._context.secrets.keyring.evicted:
            raise Conflict(
                f"This data directory of {request.name} was forgotten, replaced or revoked, so the cluster no longer "
                "tracks what it holds. `planaria salvage` can still read it. To join again, start from an "
                "empty directory."
            )
        secrets = self._context.secrets
        report = request.heartbeat.secrets
        node = Recipient("node", request.heartbeat.identity, request.name, report.public_key if report else None)
        is_newest = secrets.is_newest(token)
        if not admission.may_register(
            secrets.keyring, self._context.catalog.registry, node, has_newest_token=is_newest
        ):
            refusal = Unavailable if is_newest else Denied
            raise refusal(
                f"The nodes' secret is changing, so {request.name} cannot register with the old one. "
                "A node that is new has to join again, with a new token."
            )
        may_record = admission.may_record_node(secrets.keyring, node, has_newest_token=is_newest)
        return await self._monitor.register(request, _source_host.get(), node.public_key if may_record else None)
