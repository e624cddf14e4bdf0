"""The routes by which a host joins the cluster with an invitation, and learns of the cluster's coordinators.

Joining hands out a certificate and the newest secrets. A node enters the registry only when it registers (register.py).
One that joins again has the public key in its record replaced.
"""

import time
from functools import partial
from typing import Any

from aiohttp import web
from msgspec import structs

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict, Denied, Unreachable
from ...protocol.formats.envelope import pack
from ...protocol.ids import NodeName
from ...protocol.messages.join_api import (
    JOIN,
    LIST_AUTHORITIES,
    LIST_COORDINATORS,
    Daemon,
    Invitation,
    Join,
    JoinResponse,
    check_invitation,
    describe_invitation,
)
from ...protocol.messages.route import Empty
from ...protocol.security import tokens
from ...runtime.http_server import add_route
from ..catalog import coordinators, invitations
from ..catalog.transaction import Transaction
from ..context import Context
from ..held_secrets import built_in_token
from .auth import Permission, authenticate

# Every credential may list the coordinators, so each is asked for a permission that it has. All others have "read".
_PERMISSION_TO_LIST: dict[str, Permission] = {tokens.NODE: "register", tokens.GATEWAY: "sign"}


class JoinRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def add_to(self, app: web.Application) -> None:
        add_route(app, JOIN, self._authenticate_invitation, self._join)
        add_route(app, LIST_COORDINATORS, self._authenticate_any_credential, self._list_coordinators)
        add_route(app, LIST_AUTHORITIES, self._authenticate_any_credential, self._list_authorities)

    async def _authenticate_invitation(self, token: str) -> Invitation:
        secrets = self._context.secrets
        try:
            role = check_invitation(secrets.keyring.invitation_key, token, time.time())
        except Denied:
            await secrets.catch_up()
            role = check_invitation(secrets.keyring.invitation_key, token, time.time())
        if secrets.is_behind:  # the token may have been revoked since
            raise Unreachable(f"{self._context.url} does not have the cluster's present secrets, and so admits nobody")
        invitation = describe_invitation(secrets.keyring.invitation_key, token)
        if await self._context.catalog.read_batched(partial(invitations.is_revoked, invitation_id=invitation.id)):
            raise Denied(f"The join token was revoked. On a coordinator, run `planaria coordinator invite {role}`.")
        return invitation

    async def _authenticate_any_credential(self, token: str) -> None:
        credential_id = token.partition(".")[0]
        await authenticate(self._context, token, _PERMISSION_TO_LIST.get(credential_id, "read"))

    async def _list_coordinators(self, _caller: None, _request: Empty) -> list[str]:
        return await self._coordinator_urls()

    async def _list_authorities(self, _caller: None, _request: Empty) -> list[str]:
        return list(self._context.secrets.keyring.authorities)

    async def _coordinator_urls(self) -> list[str]:
        """This coordinator is among them, even before the catalog lists it."""
        listed = await self._context.catalog.read_batched(coordinators.urls)
        return list(dict.fromkeys([*listed, self._context.url]))

    async def _join(self, invitation: Invitation, request: Join) -> JoinResponse:
        context = self._context
        role = invitation.role
        coordinator_urls = await self._coordinator_urls()
        if role == "node":
            self._check_node_name(request)
        if role == "coordinator" and not context.catalog.shared and not request.standby:
            raise BadRequest(
                "The catalog is in SQLite, which only one coordinator can use. "
                "Move it to PostgreSQL first, with `planaria catalog move URL`. "
                "For offline reads alone, pass --standby."
            )
        keyring = context.secrets.keyring
        if request.public_key in keyring.evicted:
            return JoinResponse(context.settings.cluster, "", (), {}, keys_revoked=True)
        await context.catalog.write_while_halted(partial(_note_join, invitation, request))
        is_member = role == "node" and request.identity in context.catalog.registry.members
        if role != "broker" and not is_member and keyring.will_change("nodes" if role == "node" else "cluster-key"):
            raise Conflict(
                "The secrets that this machine would get are about to change. `planaria secret rotate` waits for that."
            )
        is_full_coordinator = role == "coordinator" and not request.standby
        # A coordinator's files follow its keyring, and so hold what is in use.
        authority = context.secrets.authority(newest=not is_full_coordinator)
        certificate = authority.certify(request.signing_request, role, request.hosts)
        context.events.record(f"a {role} at {request.hosts[0]} was given its certificate")
        return JoinResponse(
            cluster=context.settings.cluster,
            certificate=certificate,
            coordinators=tuple(coordinator_urls),
            settings=self._settings_for(role, is_standby=request.standby),
            authority_key=authority.key if is_full_coordinator else None,
            topology_domain=self._topology_domain(request.name) if request.name else None,
            authorities=keyring.authorities,
            keyring=pack(keyring) if is_full_coordinator and keyring.serial else None,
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

    def _settings_for(self, role: Daemon, *, is_standby: bool) -> dict[str, Any]:
        settings = self._context.settings
        secrets = self._context.secrets
        if role in ("node", "gateway"):
            return {f"{role}_token": built_in_token(secrets.keyring.shared[0], role)}
        if role == "broker":
            return {"username": settings.broker_username or "", "password": secrets.newest_broker_password() or ""}
        cluster_key = (secrets.keyring.shared[0] if is_standby else secrets.keyring.in_use).cluster_key
        return structs.replace(settings, cluster_key=cluster_key, broker_password=secrets.broker_password).common()


def _note_join(invitation: Invitation, request: Join, txn: Transaction) -> None:
    invitations.add(txn, [invitation], time.time())
    node = txn.registry.nodes.get(request.identity) if request.identity and invitation.role == "node" else None
    if node and node.public_key != request.public_key:
        txn.put_registry_entry("member", node.identity, structs.replace(node, public_key=request.public_key))
