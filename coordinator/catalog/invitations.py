"""The join tokens that were issued, and those that were revoked.

The list is for display, and coordinators fill it again from their own files. A revocation is a removed credential in
the registry, so it reaches the nodes, is final, and survives a rebuild.
"""

from collections.abc import Iterable

from ...protocol.messages.join_api import Invitation
from . import state_records
from .transaction import Snapshot, Transaction

_PREFIX = "invitation "


def listed(snapshot: Snapshot) -> list[Invitation]:
    return list(state_records.load_under(snapshot, _PREFIX, Invitation).values())


def add(txn: Transaction, invitations: Iterable[Invitation], now: float) -> None:
    """Also drops those that have expired."""
    known = {invitation.id: invitation for invitation in listed(txn)}
    for invitation in invitations:
        if invitation.id not in known:
            state_records.save(txn, _PREFIX + invitation.id, invitation)
    for invitation in known.values():
        if invitation.expires < now:
            state_records.drop(txn, _PREFIX + invitation.id)


def revoke(txn: Transaction, invitation_id: str) -> None:
    txn.put_registry_entry("credential", _PREFIX + invitation_id, None)


def is_revoked(snapshot: Snapshot, invitation_id: str) -> bool:
    return snapshot.was_removed("credential", _PREFIX + invitation_id)
