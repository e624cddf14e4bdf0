"""How an idle follower watches a PostgreSQL catalog with little traffic, since the two may be on different sites."""

from typing import NamedTuple

from sqlalchemy import Connection, Engine, QueuePool, func, literal_column, select, true

from ...protocol.errors import Unreachable
from . import schema

_POLLS_IN_A_PERIOD = 20
_IDLE_TRANSACTIONS = 3  # the most that an idle follower makes in a period

_DIGESTED = [column for column in schema.cluster.c if column.name != "beat"]
_DIGEST = func.md5(
    func.concat_ws(literal_column("' '"), *_DIGESTED, *schema.revision.c, func.pg_postmaster_start_time())
)
# One column and no parameters, since each would be described anew in every exchange.
_PULSE = func.concat(func.left(_DIGEST, literal_column("16")), schema.cluster.c.beat)
_READ = select(_PULSE.label("p")).join_from(schema.cluster, schema.revision, true())


class Pulse(NamedTuple):
    beat: int
    digest: str  # of the rest of the cluster row, the schema's revision, and the server's run


def read(connection: Connection) -> Pulse:
    text = connection.scalar(_READ)
    if text is None:
        raise Unreachable("the catalog does not serve: it has no cluster row, or no revision")
    return Pulse(beat=int(text[16:]), digest=text[:16])


class PoolWatch:
    """Each unused connection sends a TCP keep-alive every two seconds, so an idle follower keeps just one."""

    def __init__(self) -> None:
        self._polls = 0  # in this period
        self._transactions = 0  # likewise; several threads raise it, and a lost count does no harm

    def record_transaction(self) -> None:
        self._transactions += 1

    def close_spare_connections(self, engine: Engine) -> None:
        """Call it before each poll."""
        self._polls += 1
        if self._polls < _POLLS_IN_A_PERIOD:
            return
        pool = engine.pool
        is_idle = self._transactions <= _IDLE_TRANSACTIONS
        if is_idle and isinstance(pool, QueuePool) and pool.checkedin() > 1 and not pool.checkedout():
            engine.dispose()
        self._polls = 0
        self._transactions = 0
