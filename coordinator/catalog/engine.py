"""Opening the catalog's database, on SQLite or PostgreSQL, and bringing its schema up to date."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, insert, inspect, make_url, select, text

from ...protocol.errors import BadRequest, NewerFormat, Unreachable
from ...protocol.ids import first_stamp
from ...protocol.security.tls import is_loopback
from ...runtime.durable import lock_file, make_directory
from . import byte_order, schema

log = logging.getLogger(__name__)

_DISK_FULL = "53100"  # PostgreSQL's SQLSTATE, as are the next two
_READ_ONLY = "25006"
_INSUFFICIENT_PRIVILEGE = "42501"

# The URL's own parameters take precedence over these.
_POSTGRES_DEFAULTS = {
    "application_name": "planaria",
    "connect_timeout": 3,
    "tcp_user_timeout": 4000,
    "keepalives_idle": 2,
    "keepalives_interval": 1,
    "target_session_attrs": "read-write",  # of several hosts, the primary
}
# A coordinator that freezes or is cut off while it holds the lock must not hold up the others.
_SESSION_OPTIONS = (
    "-c idle_in_transaction_session_timeout=4s -c lock_timeout=20s -c synchronous_commit=on "
    r"-c default_transaction_isolation=read\ committed"
)
_BEGIN_READING = (
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '10min'"
)
_SQLITE_PRAGMAS = ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "journal_size_limit = 16777216")
_MIGRATION_LOCK_ID = 0x706C616E  # of PostgreSQL's advisory lock, so that only one coordinator migrates at a time
_SEVERAL_HOSTS = re.compile(r"(?P<before>postgres[\w+]*://(?:[^/@]*@)?)(?P<hosts>[^/?@]*,[^/?@]*)(?P<after>[/?].*)?")


class DatabaseFailed(Unreachable):
    """The database refused a connection or a statement, or the connection broke, so it may since have changed.

    A write that it refuses for being full or read-only is a plain `Unreachable`, after which reads go on.
    """


def _without_traceback(record: logging.LogRecord) -> bool:
    """The pool reports each broken connection that it discards as a crash. In an outage, the message is enough."""
    if record.exc_info:
        record.cause = str(record.exc_info[1])
        record.exc_info = None
    return True


logging.getLogger("sqlalchemy.pool.impl.QueuePool").addFilter(_without_traceback)


def parse_url(catalog: str) -> URL:
    """PostgreSQL's URLs are taken as psql takes them, HOST,HOST included."""
    try:
        url = _make_url(catalog.strip())
        if url.get_backend_name() in ("postgres", "postgresql") and "@" not in (url.host or ""):
            return url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return url
    except (exc.ArgumentError, ValueError):
        pass
    raise BadRequest(
        "The catalog's URL must be sqlite:///PATH or postgresql://USER:PASSWORD@HOST/DATABASE. "
        "In a password, write @ as %40."
    )


def _make_url(text_url: str) -> URL:
    """SQLAlchemy takes several hosts only as query parameters."""
    match = _SEVERAL_HOSTS.fullmatch(text_url)
    if not match:
        return make_url(text_url)
    servers = [make_url(f"postgresql://{host_and_port}") for host_and_port in match["hosts"].split(",")]
    hosts = ",".join(server.host or "" for server in servers)
    ports = ",".join(str(server.port or 5432) for server in servers)
    without_hosts = make_url(match["before"] + (match["after"] or ""))
    return without_hosts.update_query_dict({"host": hosts, "port": ports})


def sqlite_url(path: Path) -> str:
    return URL.create("sqlite", database=str(path.absolute())).render_as_string()


def is_local(url: URL) -> bool:
    """Whether the URL leads to a file, a socket or loopback."""
    hosts = ",".join(url.normalized_query.get("host", [url.host or ""])).split(",")
    return all(host[:1] in ("", "/") or is_loopback(host) for host in hosts)


def lock_sqlite(url: URL, advice: str) -> int:
    """Returns the descriptor that holds the lock. If another process holds it, the error ends with `advice`."""
    return lock_file(Path(f"{url.database}.lock"), f"{url.database} is in use by a coordinator. {advice}")


def open_engine(url: URL) -> Engine:
    return _open_postgresql(url) if url.get_backend_name() == "postgresql" else _open_sqlite(url)


def _open_postgresql(url: URL) -> Engine:
    defaults = dict(_POSTGRES_DEFAULTS)
    if not is_local(url):
        defaults["sslmode"] = "require"
    arguments = {name: value for name, value in defaults.items() if name not in url.query}
    arguments["options"] = " ".join([_SESSION_OPTIONS, *url.normalized_query.get("options", ())])
    try:
        return create_engine(url, connect_args=arguments, hide_parameters=True, pool_use_lifo=True)
    except ImportError:
        raise BadRequest("A PostgreSQL catalog needs a driver. Install Planaria with its [postgres] extra.") from None


def _open_sqlite(url: URL) -> Engine:
    make_directory(Path(url.database or "").absolute().parent)
    engine = create_engine(url, connect_args={"timeout": 30, "isolation_level": None}, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        for pragma in _SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _driver_message(error: exc.DBAPIError) -> str:
    first_line = str(error.orig).strip().partition("\n")[0]
    return " ".join(first_line.split())


@contextmanager
def begin(engine: Engine, *, writing: bool, one_statement: bool = False) -> Iterator[Connection]:
    """A transaction. One that only reads sees a single moment of the catalog.

    With `one_statement`, that statement is the whole transaction, which takes one round trip in place of four.
    """
    try:
        with engine.connect() as connection:
            if one_statement:
                yield connection.execution_options(isolation_level="AUTOCOMMIT")
                return
            with connection.begin():
                if engine.dialect.name == "sqlite":
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
                elif not writing:
                    connection.exec_driver_sql(_BEGIN_READING)
                yield connection
    except (exc.IntegrityError, exc.ProgrammingError):
        raise
    except exc.DataError as error:  # such as a NUL in text, which PostgreSQL cannot hold
        raise BadRequest(f"The catalog cannot take a value of the request: {_driver_message(error)}.") from None
    except exc.DBAPIError as error:
        refused_write = getattr(error.orig, "sqlstate", None) in (_DISK_FULL, _READ_ONLY)
        kind = Unreachable if refused_write and not error.connection_invalidated else DatabaseFailed
        raise kind(f"the catalog does not serve: {_driver_message(error)}") from None


def _disable_idle_timeout(connection: Connection) -> None:
    """For a long transaction that no coordinator is waiting behind."""
    if connection.dialect.name == "postgresql":
        connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))


def _lock_out_writers(connection: Connection) -> None:
    """Wait for the writes of other coordinators, and hold off new ones until this transaction ends. Reads go on.

    Every writer begins at the cluster row, so a change of the schema that begins there cannot deadlock with one.
    On SQLite, a writing transaction has excluded the others already.
    """
    if connection.dialect.name == "postgresql":
        connection.execute(text("LOCK TABLE cluster IN EXCLUSIVE MODE"))


def prepare(connection: Connection, cluster: str) -> bool:
    """Create or upgrade the schema, and return whether the cluster has used this catalog before.

    The catalog of a later release or of another cluster is refused.
    """
    _disable_idle_timeout(connection)
    if connection.dialect.name == "postgresql":
        connection.execute(text("SELECT pg_advisory_xact_lock(:lock)"), {"lock": _MIGRATION_LOCK_ID})
    tables = inspect(connection).get_table_names()
    if tables and not {"alembic_version", schema.cluster.name} <= set(tables):
        raise BadRequest(f"The database holds other tables, such as {tables[0]}. Give the catalog an empty one.")
    revision = connection.scalar(select(schema.revision)) if tables else None
    if revision and revision > schema.REVISION:
        raise NewerFormat(f"The catalog has schema {revision}, which a later release wrote. Upgrade Planaria.")
    if revision != schema.REVISION:
        if tables:
            _lock_out_writers(connection)
        _upgrade(connection)
    owner = connection.scalar(select(schema.cluster.c.id))
    if owner not in (None, cluster):
        raise BadRequest("The catalog belongs to another cluster. Give each cluster a database of its own.")
    return owner is not None


@contextmanager
def begin_setup(engine: Engine) -> Iterator[Connection]:
    """The first transaction. Its errors carry advice for someone who has just set up the URL or the database."""
    try:
        with begin(engine, writing=True) as connection:
            yield connection
    except exc.ProgrammingError as error:
        raise BadRequest(
            f"The catalog cannot be set up: {_driver_message(error)}. "
            "Check its URL, and that its user owns the database."
        ) from None
    except Unreachable as error:
        advice = "Check its URL, and that the database is running."
        if "SSL was required" in str(error):
            advice = "Turn on TLS in PostgreSQL, or on a private network add ?sslmode=disable to the URL."
        message = str(error).rstrip(".")
        raise Unreachable(f"{message[0].upper()}{message[1:]}. {advice}") from None


def migrate(engine: Engine, cluster: str) -> None:
    """Bring the schema up to date, give a new catalog its cluster row, and create the indexes that are missing."""
    with begin_setup(engine) as connection:
        if not prepare(connection, cluster):
            row = {"id": cluster, "stamp": first_stamp(1), "registry_stamp": 0, "term": 0, "beat": 0}
            connection.execute(insert(schema.cluster), row)
        if missing := byte_order.missing_indexes(connection):
            _create_indexes(connection, missing)


def _create_indexes(connection: Connection, names: list[str]) -> None:
    """Only PostgreSQL has these. They only add speed, so a user who may not create them goes on without."""
    # Other coordinators wait for this lock, so the database must end this session if it freezes.
    connection.execute(text("SET LOCAL idle_in_transaction_session_timeout TO DEFAULT"))
    _lock_out_writers(connection)
    for name in names:
        try:
            with connection.begin_nested():
                byte_order.create_index(connection, name)
        except exc.ProgrammingError as error:
            if getattr(error.orig, "sqlstate", None) != _INSUFFICIENT_PRIVILEGE:
                raise
            log.warning(
                f"the index {name} cannot be created, so a large catalog will be slow; "
                "make the catalog's user the owner of its tables",
                extra={"cause": _driver_message(error)},
            )


def read_revision(engine: Engine) -> str | None:
    """The schema's revision, or None if it cannot be read just now. This works on the schema of any release."""
    try:
        with begin(engine, writing=False) as connection:
            revision: str | None = connection.scalar(select(schema.revision))
            return revision
    except (Unreachable, exc.ProgrammingError):
        return None


def has_tables(engine: Engine) -> bool:
    with begin_setup(engine) as connection:
        return schema.cluster.name in inspect(connection).get_table_names()


def check_catalog(catalog: str, cluster: str) -> bool:
    """Check, with no change, that a coordinator of this cluster could open the catalog. Returns whether one has."""
    engine = open_engine(parse_url(catalog))
    try:
        with begin_setup(engine) as connection:
            in_use = prepare(connection, cluster)
            connection.rollback()
            return in_use
    finally:
        engine.dispose()


def _upgrade(connection: Connection) -> None:
    from alembic import command, config  # slow to load, and seldom needed

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
    command.upgrade(settings, schema.REVISION)
