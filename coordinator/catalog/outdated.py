"""What a catalog that is out of date must forget before it is rebuilt."""

from sqlalchemy import delete

from . import read_leases, schema
from .transaction import Transaction

_UNTRUSTED_TABLES = (
    schema.leases,
    schema.endings,
    schema.unreferenced_shards,
    schema.inventories,
    schema.findings,
    schema.suspects,
)


def drop_untrusted_rows(txn: Transaction) -> None:
    """Drop the rows that the lost history may have overtaken, since acting on them could delete live data.

    For example, a lease that would now expire may have been committed long ago.
    """
    for table in _UNTRUSTED_TABLES:
        txn.write(delete(table))
    read_leases.drop_all(txn)
