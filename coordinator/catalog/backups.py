"""What the catalog knows of the coordinators' backups: which secrets they hold, and where a restored one had nodes.

`coordinator backup` and `coordinator restore` write these records themselves, so they work while no coordinator runs.
They take no stamp, and a running coordinator caches neither record.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from msgspec import Struct, structs

from ...protocol.errors import BadRequest
from ..model.registry import Registry
from . import state_records
from .engine import begin, has_tables, migrate, open_engine, parse_url
from .transaction import Snapshot, Transaction

_STATE = "backups"
_FINGERPRINTS_KEPT = 16  # coordinators may differ in their secrets while those change

RESTORED = (
    "The coordinator was restored from a backup, and its catalog is empty. Reads, writes, repair and clean-up have "
    "stopped. Run `planaria catalog rebuild`."
)


class _StoredBackups(Struct, frozen=True):
    """A stored format."""

    fingerprints: tuple[str, ...] = ()  # of the secrets in the latest backups, the newest last
    node_urls: tuple[str, ...] = ()  # in the backup from which this catalog was started


def fingerprints(snapshot: Snapshot) -> tuple[str, ...]:
    return state_records.load(snapshot, _STATE, _StoredBackups).fingerprints


def node_urls(snapshot: Snapshot) -> tuple[str, ...]:
    return state_records.load(snapshot, _STATE, _StoredBackups).node_urls


def record_backup(txn: Transaction, fingerprint: str) -> None:
    stored = state_records.load(txn, _STATE, _StoredBackups)
    latest = (*(other for other in stored.fingerprints if other != fingerprint), fingerprint)
    state_records.save(txn, _STATE, structs.replace(stored, fingerprints=latest[-_FINGERPRINTS_KEPT:]))


def record_restore(txn: Transaction, urls: Sequence[str]) -> None:
    """A catalog that knows no node is halted, so that it does not pass for a new cluster's until one registers."""
    stored = state_records.load(txn, _STATE, _StoredBackups)
    state_records.save(txn, _STATE, structs.replace(stored, node_urls=tuple(urls)))
    if not txn.registry.nodes:
        txn.cluster_row.halted = RESTORED


@contextmanager
def outside_transaction(catalog_url: str, cluster: str) -> Iterator[Transaction]:
    """A transaction of a process that is no coordinator. It sets up an empty database, but migrates no other."""
    engine = open_engine(parse_url(catalog_url))
    try:
        if not has_tables(engine):
            migrate(engine, cluster)
        with begin(engine, writing=True) as connection:
            txn = Transaction(connection, Registry())
            if txn.cluster_row.id != cluster:
                raise BadRequest("The catalog belongs to another cluster. Give each cluster a database of its own.")
            yield txn
            txn.finish()
    finally:
        engine.dispose()
