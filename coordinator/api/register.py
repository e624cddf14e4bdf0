"""The route by which a node registers: when it starts, at intervals, and whenever a coordinator recalls it."""

from contextvars import ContextVar

from aiohttp import web
from aiohttp.typedefs import Handler

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict
from ...protocol.messages import operator_api as api
from ...runtime.http_server import add_route
from ..context import Context
from ..nodes.monitor import NodeMonitor
from ..rotation.admission import may_record_node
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
        return await self._monitor.register(request, _source_host.get(), self._key_to_record(token, request))

    def _key_to_record(self, token: str, request: api.Register) -> str | None:
        secrets = self._context.secrets
        heartbeat = request.heartbeat
        key = heartbeat.secrets.public_key if heartbeat.secrets else None
        if key and may_record_node(secrets.keyring, heartbeat.identity, key, has_newest_token=secrets.is_newest(token)):
            return key
        return None
