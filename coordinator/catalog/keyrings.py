"""How a keyring passes from one coordinator to the others, and what coordinators and gateways report of their secrets.

The catalog holds a keyring only sealed to each coordinator's own key. It is a means of delivery, and may be lost or go
back in time: the coordinators' files are what counts. These are stored formats.
"""

from typing import Literal

from msgspec import Struct

from ...protocol.messages.secrets_api import SecretsReport
from . import state_records
from .transaction import Snapshot, Transaction

_PUBLISHED = "keyring"
_PEER_PREFIX = "secrets of "


class Published(Struct, frozen=True):
    serial: int = 0
    version: str = ""  # tells two keyrings of one serial apart
    sealed: dict[str, bytes] = {}  # by a coordinator's public key
    node_tokens: tuple[str, ...] = ()  # the fingerprints of those that are accepted


class Peer(Struct, frozen=True):
    """A coordinator, a gateway or a standby. Its id is its public key or, while it has none, its address."""

    role: Literal["coordinator", "gateway", "standby"]
    url: str  # for a gateway of an older release, the address from which it called
    report: SecretsReport | None = None  # None for such a gateway
    proof: str = ""  # a coordinator's public key, signed with the cluster's newest key that it has
    noted_at: float = 0  # when such a gateway last called, in Unix time


def published(snapshot: Snapshot) -> Published:
    return state_records.load(snapshot, _PUBLISHED, Published)


def publish(txn: Transaction, record: Published) -> None:
    state_records.save(txn, _PUBLISHED, record)
    notify_coordinators(txn)


def notify_coordinators(txn: Transaction) -> None:
    """Each watches the registry's stamp anyway, so an entry with no body tells it to look, at no cost while idle."""
    txn.put_registry_entry("controls", _PUBLISHED, None)


def peers(snapshot: Snapshot) -> dict[str, Peer]:
    return state_records.load_under(snapshot, _PEER_PREFIX, Peer)


def find_peer(snapshot: Snapshot, peer_id: str) -> Peer | None:
    return state_records.find(snapshot, _PEER_PREFIX + peer_id, Peer)


def save_peer(txn: Transaction, peer_id: str, peer: Peer) -> None:
    state_records.save(txn, _PEER_PREFIX + peer_id, peer)


def drop_peer(txn: Transaction, peer_id: str) -> None:
    state_records.drop(txn, _PEER_PREFIX + peer_id)


def id_of_older_gateway(address: str) -> str:
    """A gateway of release 0.1.0 says nothing of itself, so it is known by the address from which it calls."""
    return f"gateway at {address}"


def note_older_gateway(txn: Transaction, address: str, now: float) -> None:
    save_peer(txn, id_of_older_gateway(address), Peer("gateway", address, noted_at=now))
