"""The routes behind `planaria token`, which list and revoke join tokens."""

import time
from functools import partial

from ...protocol.errors import NotFound
from ...protocol.messages import join_api as api
from ...protocol.messages.route import Empty
from ...protocol.security.tokens import fingerprint
from ...runtime.daemon import run_periodically
from ...runtime.own_certificate import in_own_thread
from .. import invitation_files
from ..catalog import invitations
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..nodes.outbox_sender import OutboxSender
from .auth import Router

_LOOK_SECONDS = 2


class InvitationRoutes:
    def __init__(self, context: Context, outbox_sender: OutboxSender) -> None:
        self._context = context
        self._catalog = context.catalog
        self._outbox_sender = outbox_sender
        self._copied: tuple[int, frozenset[str]] = (
            0,
            frozenset(),
        )  # the catalog's resumption, and the ids it was given

    def add_to(self, router: Router) -> None:
        router.add(api.LIST_INVITATIONS, "operate", self._list)
        router.add(api.REVOKE_INVITATION, "operate", self._revoke)

    async def run(self) -> None:
        await run_periodically("listing join tokens", self._copy_to_catalog, _LOOK_SECONDS)

    async def _copy_to_catalog(self) -> None:
        issued = await in_own_thread(partial(invitation_files.read_unexpired, self._context.secrets.files, time.time()))
        state = (self._catalog.continuity.resumptions, frozenset(each.id for each in issued))
        if issued and state != self._copied:
            await self._catalog.write_while_halted(lambda txn: invitations.add(txn, issued, time.time()))
            self._copied = state

    async def _list(self, _: Empty) -> list[api.Invitation]:
        key = fingerprint(self._context.secrets.keyring.invitation_key)

        def read(snapshot: Snapshot) -> list[api.Invitation]:
            current = (each for each in invitations.listed(snapshot) if each.key == key and each.expires > time.time())
            return [each for each in current if not invitations.is_revoked(snapshot, each.id)]

        await self._copy_to_catalog()
        return sorted(await self._catalog.read(read), key=lambda each: (each.expires, each.id))

    async def _revoke(self, request: api.RevokeInvitation) -> Empty:
        def revoke(txn: Transaction) -> None:
            if not (request.is_from_token or any(each.id == request.id for each in invitations.listed(txn))):
                raise NotFound(f"There is no join token {request.id}. `planaria token ls` lists those that are valid.")
            invitations.revoke(txn, request.id)

        await self._copy_to_catalog()
        await self._catalog.write(revoke)
        await self._outbox_sender.flush(self._context.cluster_view().up)
        return Empty()
