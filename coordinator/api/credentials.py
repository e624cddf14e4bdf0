"""The routes behind `planaria key`, which issue, list and revoke credentials, and the one by which a gateway gets one.

Before it responds to a change, the coordinator waits a few seconds at most for the nodes that are up to have it in
their copies of the registry, from which a lost catalog is rebuilt. The outbox brings it to the others later.
"""

import time
from contextlib import suppress

from cachetools import TTLCache
from msgspec import structs

from ...protocol import limits
from ...protocol.errors import BadRequest, Conflict, PlanariaError
from ...protocol.formats.registry import Credential
from ...protocol.messages import operator_api as api
from ...protocol.messages.route import Empty
from ...protocol.security import tokens
from ...runtime.http_server import peer_address
from ..catalog import keyrings
from ..catalog.transaction import Transaction
from ..context import Context
from ..nodes.outbox_sender import OutboxSender
from .auth import Router
from .repeats import write_once


class CredentialRoutes:
    def __init__(self, context: Context, outbox_sender: OutboxSender) -> None:
        self._context = context
        self._catalog = context.catalog
        self._outbox_sender = outbox_sender
        self._older_gateways: TTLCache[str, bool] = TTLCache(maxsize=1024, ttl=600)  # the addresses noted lately

    def add_to(self, router: Router) -> None:
        router.add(api.ISSUE_CREDENTIAL, "operate", self._issue)
        router.add(api.REVOKE_CREDENTIAL, "operate", self._revoke)
        router.add(api.LIST_CREDENTIALS, "operate", self._list)
        router.add_with_caller(api.GET_CREDENTIAL, "sign", self._get)

    async def _issue(self, request: api.IssueCredential) -> api.IssuedCredential:
        asked = Credential(request.id, request.name, request.role, request.buckets)
        _check_credential(asked)

        def store(txn: Transaction) -> None:
            earlier = txn.registry.credentials.get(request.id)
            # While an old admin's token is accepted, a new key may be a thief's, and so counts among the older ones.
            generation = earlier.key_generation if earlier else self._context.secrets.keyring.settled.key_generation
            credential = structs.replace(asked, key_generation=generation)
            # An equal credential is no conflict, so that the request may be repeated.
            if any(
                other.name == credential.name and other != credential for other in txn.registry.credentials.values()
            ):
                raise Conflict(
                    f"Credentials named {credential.name} exist already. Revoke them, or choose another name."
                )
            if txn.was_removed("credential", credential.id):  # the same id would have the same secret
                raise Conflict(f"Credentials with the id {credential.id} were revoked, which is final. Use a new id.")
            txn.put_registry_entry("credential", credential.id, credential)

        await write_once(self._catalog, request.request_id, store)
        await self._outbox_sender.flush(self._context.cluster_view().up)
        stored = await self._catalog.read_batched(lambda snapshot: snapshot.registry.credentials.get(request.id))
        return self._with_secret(stored or asked)

    async def _revoke(self, request: api.RevokeCredential) -> Empty:
        def remove(txn: Transaction) -> None:
            credential = txn.registry.credential(request.name)
            txn.put_registry_entry("credential", credential.id, None)

        await write_once(self._catalog, request.request_id, remove)
        await self._outbox_sender.flush(self._context.cluster_view().up)
        return Empty()

    async def _list(self, _: Empty) -> list[Credential]:
        return await self._catalog.read(lambda snapshot: list(snapshot.registry.credentials.values()))

    async def _get(self, caller: Credential, request: api.GetCredential) -> api.IssuedCredential:
        if caller.id == tokens.GATEWAY and not request.can_rotate:
            await self._note_older_gateway(peer_address.get())
        credential = await self._catalog.read_batched(lambda snapshot: snapshot.registry.credential(request.name))
        return self._with_secret(credential)

    async def _note_older_gateway(self, address: str) -> None:
        """A change of the cluster's key would shut it out, and so waits for its upgrade."""
        if address not in self._older_gateways:
            self._older_gateways[address] = True
            with suppress(PlanariaError):
                await self._catalog.write_while_halted(
                    lambda txn: keyrings.note_older_gateway(txn, address, time.time())
                )

    def _with_secret(self, credential: Credential) -> api.IssuedCredential:
        return api.IssuedCredential(credential, self._context.secrets.secret_of(credential))


def _check_credential(credential: Credential) -> None:
    limits.check_name(credential.name, "credentials")
    for bucket in credential.buckets or ():
        limits.check_bucket_name(bucket)
    if not (credential.id.isascii() and credential.id.isalnum() and 16 <= len(credential.id) <= 64):
        raise BadRequest("The id of a credential must be 16 to 64 letters and digits.")
    if credential.buckets is not None and credential.role not in ("read", "write"):
        raise BadRequest("Only credentials that read or write can be limited to buckets.")
