"""Records that are kept by name, such as running totals, the progress of a scrub or a rebuild, and read leases."""

from collections.abc import Iterable
from typing import TypeVar

from sqlalchemy import bindparam, delete, select

from ...protocol.formats.envelope import pack, unpack
from .schema import state
from .transaction import Snapshot, Transaction

T = TypeVar("T")

_BY_NAME = select(state.c.record).where(state.c.name == bindparam("name"))
_BY_NAMES = select(state).where(state.c.name.in_(bindparam("names", expanding=True)))
_DELETE = delete(state).where(state.c.name == bindparam("name"))


def load(snapshot: Snapshot, name: str, record_type: type[T]) -> T:
    """A record that was never saved has its type's defaults."""
    row = snapshot.row(_BY_NAME, name=name)
    return unpack(row.record, record_type) if row else record_type()


def find(snapshot: Snapshot, name: str, record_type: type[T]) -> T | None:
    row = snapshot.row(_BY_NAME, name=name)
    return unpack(row.record, record_type) if row else None


def load_under(snapshot: Snapshot, prefix: str, record_type: type[T]) -> dict[str, T]:
    """Those whose names have this prefix, by the rest of their names."""
    rows = snapshot.rows(select(state).where(state.c.name.startswith(prefix)))
    return {row.name.removeprefix(prefix): unpack(row.record, record_type) for row in rows}


def load_many(snapshot: Snapshot, names: Iterable[str], record_type: type[T]) -> dict[str, T]:
    """Those that were saved, by name."""
    return {row.name: unpack(row.record, record_type) for row in snapshot.rows(_BY_NAMES, names=list(names))}


def save(txn: Transaction, name: str, record: object) -> None:
    txn.upsert(state, [{"name": name, "record": pack(record)}], replacing=("record",))


def drop(txn: Transaction, name: str) -> None:
    txn.write(_DELETE, {"name": name})


def drop_under(txn: Transaction, prefix: str) -> None:
    txn.write(delete(state).where(state.c.name.startswith(prefix)))
