"""What shows that a node was restored from a backup or a snapshot, and what the catalog records when one was.

A restored node has lost notices that it confirmed, and may have lost shards. Its daemon need not have restarted.

Invariants:
- A node's confirmed serial is never above what the node had made durable, so a node that is below it has gone back.
- The transaction that notes a restore makes the node due for reconciliation and for its tombstones. Only that one
  lowers the confirmed serial, and a node applies no delivery until then, so no crash lets a restore go unnoticed.
"""

from collections.abc import Iterable

from msgspec import structs

from ...protocol.formats.retention import RETENTION_KEY
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import Heartbeat
from . import inventories, state_records
from .transaction import Snapshot, Transaction

_RESTORES_STATE = "restores"


def _serial_state(node: NodeId) -> str:
    return f"confirmed/{node}"


def confirmed_serial(snapshot: Snapshot, node: NodeId) -> int:
    """That of the last notice batch that the node confirmed, or 0."""
    return state_records.load(snapshot, _serial_state(node), int)


def confirmed_serials(snapshot: Snapshot, nodes: Iterable[NodeId]) -> dict[NodeId, int]:
    """By node, the serial of the last notice batch that it confirmed, or 0."""
    names = {node: _serial_state(node) for node in nodes}
    serials = state_records.load_many(snapshot, names.values(), int)
    return {node: serials.get(name, 0) for node, name in names.items()}


def save_confirmed_serial(txn: Transaction, node: NodeId, serial: int) -> None:
    state_records.save(txn, _serial_state(node), serial)


def noted_at(snapshot: Snapshot) -> dict[NodeId, int]:
    """By node, the stamp at which its latest restore was noted."""
    return state_records.load(snapshot, _RESTORES_STATE, dict[NodeId, int])


def note(txn: Transaction, heartbeat: Heartbeat) -> None:
    node = heartbeat.identity
    save_confirmed_serial(txn, node, heartbeat.applied_serial or 0)
    inventories.drop(txn, node)
    earlier = {identity: stamp for identity, stamp in noted_at(txn).items() if txn.registry.belongs(identity)}
    state_records.save(txn, _RESTORES_STATE, earlier | {node: txn.next_stamp()})
    if heartbeat.registry_stamp < txn.registry.retention.expired.stamp:
        set_trusted(txn, node, trusted=False)


def set_trusted(txn: Transaction, node: NodeId, *, trusted: bool) -> None:
    """Whether the node's commit records from before the horizon show that their versions are live."""
    retention = txn.registry.retention
    if (node not in retention.untrusted_nodes) == trusted:
        return
    untrusted = txn.registry.members.intersection(retention.untrusted_nodes) - {node}
    if not trusted:
        untrusted |= {node}
    txn.put_registry_entry(*RETENTION_KEY, structs.replace(retention, untrusted_nodes=tuple(sorted(untrusted))))
