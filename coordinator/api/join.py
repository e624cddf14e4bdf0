"""The routes by which a host joins the cluster with an invitation, and learns of the cluster's coordinators.

Joining hands out a certificate and settings, and writes nothing to the catalog. A node enters the registry only when it
registers (register.py).
"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiohttp import web

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict, describe
from ...protocol.ids import NodeName
from ...protocol.messages.join_api import JOIN, LIST_COORDINATORS, Daemon, Join, JoinResponse, check_invitation
from ...protocol.messages.route import Empty
from ...protocol.security import tokens
from ...runtime.http_server import add_route
from ..catalog import coordinators
from ..context import Context
from .auth import Permission, authenticate

if TYPE_CHECKING:
    from ...protocol.security.certificates import Authority

# Every credential may list the coordinators, so each is asked for a permission that it has. All others have "read".
_PERMISSION_TO_LIST: dict[str, Permission] = {tokens.NODE: "register", tokens.GATEWAY: "sign"}


class JoinRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def add_to(self, app: web.Application) -> None:
        add_route(app, JOIN, self._authenticate_invitation, self._join)
        add_route(app, LIST_COORDINATORS, self._authenticate_any_credential, self._list_coordinators)

    async def _authenticate_invitation(self, token: str) -> Daemon:
        return check_invitation(self._context.settings.cluster_key, token, time.time())

    async def _authenticate_any_credential(self, token: str) -> None:
        credential_id = token.partition(".")[0]
        await authenticate(self._context, token, _PERMISSION_TO_LIST.get(credential_id, "read"))

    async def _list_coordinators(self, _caller: None, _request: Empty) -> list[str]:
        return await self._coordinator_urls()

    async def _coordinator_urls(self) -> list[str]:
        """This coordinator is among them, even before the catalog lists it."""
        listed = await self._context.catalog.read_batched(coordinators.urls)
        return list(dict.fromkeys([*listed, self._context.url]))

    async def _join(self, role: Daemon, request: Join) -> JoinResponse:
        context = self._context
        coordinator_urls = await self._coordinator_urls()
        if role == "node":
            self._check_node_name(request)
        if role == "coordinator" and not context.catalog.shared and not request.standby:
            raise BadRequest(
                "The catalog is in SQLite, which only one coordinator can use. "
                "Move it to PostgreSQL first, with `planaria catalog move URL`. "
                "For offline reads alone, pass --standby."
            )
        authority = self._load_authority()
        certificate = authority.certify(request.signing_request, role, request.hosts)
        context.events.record(f"a {role} at {request.hosts[0]} was given its certificate")
        return JoinResponse(
            cluster=context.settings.cluster,
            certificate=certificate,
            coordinators=tuple(coordinator_urls),
            settings=self._settings_for(role),
            authority_key=authority.key if role == "coordinator" and not request.standby else None,
            topology_domain=self._topology_domain(request.name) if request.name else None,
        )

    def _topology_domain(self, name: NodeName) -> str:
        described = self._context.catalog.registry.topology.nodes.get(name)
        return "/".join(described.domain) if described else ""

    def _check_node_name(self, request: Join) -> None:
        """A second data directory under a node's name would make the cluster give up all that the first one holds."""
        name = request.name or NodeName("")
        limits.check_name(name, "a node")
        existing = self._context.catalog.registry.nodes_by_name.get(name)
        if existing and existing.identity != request.identity and not request.replace:
            raise Conflict(
                f"The cluster has a node called {existing.name} already, at {existing.url}. Choose another with "
                "--name. If this machine takes its place, pass --replace: what that node held then counts as lost."
            )

    def _load_authority(self) -> "Authority":
        from ...protocol.security.certificates import Authority  # slow to load, and seldom needed

        settings = self._context.settings
        if not (settings.ca_file and settings.ca_key_file):
            raise BadRequest(f"{self._context.url} has no ca_key_file to sign with. `planaria init` makes a CA.")
        try:
            return Authority(Path(settings.ca_file).read_text(), Path(settings.ca_key_file).read_text())
        except OSError as error:
            raise BadRequest(f"{self._context.url} cannot read {error.filename}: {describe(error)}.") from None

    def _settings_for(self, role: Daemon) -> dict[str, Any]:
        settings = self._context.settings
        if role == "node":
            return {"node_token": tokens.token_of(settings.cluster_key, tokens.NODE)}
        if role == "gateway":
            return {"gateway_token": tokens.token_of(settings.cluster_key, tokens.GATEWAY)}
        if role == "broker":
            return {"username": settings.broker_username or "", "password": settings.broker_password or ""}
        return settings.common()
