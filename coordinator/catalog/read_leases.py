"""Read leases: the catalog's record that a client is reading a version, which keeps its shards if it is retired.

    the version is   rows of the table `state`                        entered by
    live             each lease, and a count of them                  `hold`, which also renews
    retained         those, and the record of retained_versions.py    a delete or an overwrite (objects.py)
    gone             none, and a notice to each of its nodes          `release` of its last lease

A lease is released by its reader, or by garbage collection once it goes unrenewed or has retained a version too long.

Invariants:
- A new lease is given only on a live version, so a delete takes effect at once for every other reader.
- A version is retained only while it has a lease. The transaction that ends the last one lets its shards go.
- A credential has at most `_MOST_PER_CREDENTIAL` leases.

A reader's crash leaves a lease, which expires. A coordinator's crash leaves all as it was, and the reader goes on at
any coordinator. A coordinator of a release without read leases ignores them, so what it deletes goes at once.
"""

from collections.abc import Iterable

from msgspec import Struct, structs

from ...protocol import limits
from ...protocol.errors import NotFound, Unavailable
from ...protocol.formats.records import Version
from ...protocol.ids import Id
from . import retained_versions, state_records
from .transaction import Snapshot, Transaction

_LEASE = "read lease/"
_COUNT_OF_VERSION = "read leases on/"
_COUNT_OF_CREDENTIAL = "read leases of/"
_MOST_PER_CREDENTIAL = 2 * limits.CONNECTIONS
_SMALL_BYTES = 1 << 20  # No stripe is shorter.


class ReadLease(Struct, frozen=True):
    """A stored format."""

    version: Id
    credential: str  # the id of the one that took it, which alone may use it
    hold_seconds: float  # how much longer than usual it may go unrenewed, since its reader waits out outages
    renewals: int = 0


def hold(txn: Transaction, lease_id: str, wanted: ReadLease, live: Version | None) -> None:
    """Take a lease or renew it. `live` is what the reader's key has now."""
    lease = _find(txn, lease_id)
    if lease and (lease.version, lease.credential) == (wanted.version, wanted.credential):
        state_records.save(txn, _LEASE + lease_id, structs.replace(lease, renewals=lease.renewals + 1))
        return
    if lease or not live or live.id != wanted.version:
        raise NotFound("The version that is being read was deleted or overwritten. Read the object again.")
    if _is_read_at_once(live):
        return
    if state_records.load(txn, _COUNT_OF_CREDENTIAL + wanted.credential, int) >= _MOST_PER_CREDENTIAL:
        raise Unavailable(f"These credentials have {_MOST_PER_CREDENTIAL:,} downloads open already. End some first.")
    state_records.save(txn, _LEASE + lease_id, wanted)
    _count(txn, _COUNT_OF_CREDENTIAL + wanted.credential, 1)
    _count(txn, _COUNT_OF_VERSION + wanted.version, 1)


def release(txn: Transaction, lease_ids: Iterable[str], credential: str | None = None) -> None:
    """Leases that have ended are skipped. With `credential`, so are those of others."""
    for lease_id in lease_ids:
        lease = _find(txn, lease_id)
        if lease and credential in (None, lease.credential):
            state_records.drop(txn, _LEASE + lease_id)
            _count(txn, _COUNT_OF_CREDENTIAL + lease.credential, -1)
            if not _count(txn, _COUNT_OF_VERSION + lease.version, -1):
                retained_versions.let_go(txn, lease.version)


def version_of(snapshot: Snapshot, lease_id: str, credential: str) -> str | None:
    """The id of the version that the credential holds with this lease."""
    lease = _find(snapshot, lease_id)
    return lease.version if lease and lease.credential == credential else None


def any_on(snapshot: Snapshot, version: Version) -> bool:
    return not _is_read_at_once(version) and state_records.load(snapshot, _COUNT_OF_VERSION + version.id, int) > 0


def by_id(snapshot: Snapshot) -> dict[str, ReadLease]:
    return state_records.load_under(snapshot, _LEASE, ReadLease)


def drop_all(txn: Transaction) -> None:
    """No node is told. Reconciliation deletes what was retained, on the evidence of its tombstones."""
    for prefix in (_LEASE, _COUNT_OF_VERSION, _COUNT_OF_CREDENTIAL):
        state_records.drop_under(txn, prefix)
    retained_versions.drop_all(txn)


def _is_read_at_once(version: Version) -> bool:
    """A version of one stripe never has a lease, which saves a query at each of its deletes."""
    return len(version.extents) == 1 and version.size <= _SMALL_BYTES


def _find(snapshot: Snapshot, lease_id: str) -> ReadLease | None:
    return state_records.find(snapshot, _LEASE + lease_id, ReadLease)


def _count(txn: Transaction, name: str, change: int) -> int:
    """Returns the new count. One of 0 has no row."""
    count = state_records.load(txn, name, int) + change
    if count:
        state_records.save(txn, name, count)
    else:
        state_records.drop(txn, name)
    return count
