"""The state of a rebalance, which moves shards to where the buckets' new plans want them.

    state      Controls.moving_since     finished  entered by
    finished   None                      yes       `finish`, when the repair worker has nothing left to move
    under way  the stamp of its `begin`  no        `begin`, from any state
    stopped    None                      no        the operator, who clears `moving_since`

Invariants:
- `finish` ends only the rebalance that its caller looked at, and not one that has begun since.
- The repair worker finishes a rebalance only once `puts_on_old_plan` is 0, so no put lands on the old plan after it.

No list of moves is stored: the repair worker derives them from the layouts and the plans. So a crash leaves the
rebalance under way, and the next leader carries it on.
"""

from msgspec import Struct, structs

from ..model.registry import Registry
from . import leases, state_records
from .leases import Intent
from .transaction import Snapshot, Transaction

_STATE = "move"


class _RebalanceState(Struct, frozen=True):
    """A stored format."""

    finished: bool = True


def begin(txn: Transaction) -> None:
    txn.put_registry_entry("controls", "", structs.replace(txn.registry.controls, moving_since=txn.next_stamp()))
    state_records.save(txn, _STATE, _RebalanceState(finished=False))


def finish(txn: Transaction, since: int | None) -> None:
    """`since` is the value of `moving_since` that the caller saw."""
    if txn.registry.controls.moving_since == since:
        txn.put_registry_entry("controls", "", structs.replace(txn.registry.controls, moving_since=None))
        state_records.save(txn, _STATE, _RebalanceState(finished=True))


def finished(snapshot: Snapshot) -> bool:
    return state_records.load(snapshot, _STATE, _RebalanceState).finished


def puts_on_old_plan(snapshot: Snapshot) -> int:
    """How many puts began under an older plan, and will land where the new one does not want them."""
    since = snapshot.registry.controls.moving_since
    if since is None:
        return 0
    return sum(not _follows_plan(intent, snapshot.registry) for intent in leases.begun_before(snapshot, since))


def _follows_plan(intent: Intent, registry: Registry) -> bool:
    bucket = registry.buckets[intent.segment.bucket]
    bucket = registry.bucket_under(bucket, bucket.scheme_for(intent.label))
    intended = {(index, registry.nodes[identity].name if identity else None) for index, identity in intent.locations}
    planned = set(bucket.groups[intent.group % len(bucket.groups)])
    if bucket.placement == "spread":  # any node of the group may hold any of the shards
        return {name for _, name in intended} == {name for _, name in planned}
    return intended == planned
