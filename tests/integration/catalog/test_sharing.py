"""Opening a catalog, sharing one between coordinators, and copying one to PostgreSQL."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from threading import Event
from types import SimpleNamespace

import pytest
from faults.links import ThrottledLink, relay
from integration.catalog.catalog_fixture import BUCKET, CLUSTER, begin, commit, delete, opened, put
from planaria.coordinator.catalog import objects, schema, uploads
from planaria.coordinator.catalog.copy import copy_catalog
from planaria.coordinator.catalog.database import Catalog, Deposed
from planaria.coordinator.catalog.engine import check_catalog, is_local, open_engine, parse_url, sqlite_url
from planaria.coordinator.events import EventLog
from planaria.coordinator.leader import election
from planaria.protocol.errors import BadRequest, Conflict, NewerFormat, PreconditionFailed, Unavailable, Unreachable
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api as api
from sqlalchemy import make_url, select, text
from support.harness import free_port, until
from support.servers import postgresql


def take_the_lead(fixture):
    def take(txn):
        txn.cluster_row.term += 1
        return txn.cluster_row.term

    fixture.catalog.term = fixture.write(take)


def all_rows(fixture):
    def read_tables(snapshot):
        return {table.name: set(map(tuple, snapshot.rows(select(table)))) for table in schema.metadata.sorted_tables}

    return fixture.read(read_tables)


def wait_until_reconnected(fixture):
    def reconnected():
        (outcome,) = fixture.at_once(fixture.catalog.refresh())
        return not isinstance(outcome, Unreachable)

    until(reconnected, "a new connection")


def copy(source, target, progress=lambda *_: None):
    engines = [open_engine(parse_url(url)) for url in (source, target)]
    try:
        return copy_catalog(*engines, CLUSTER, progress)
    finally:
        for engine in engines:
            engine.dispose()


def test_a_deposed_leader_commits_nothing(fixture):
    take_the_lead(fixture)
    fixture.run(fixture.catalog.write_as_leader(lambda txn: put(txn, "in its term")))
    fixture.write(lambda txn: setattr(txn.cluster_row, "term", txn.cluster_row.term + 1))
    with pytest.raises(Deposed):
        fixture.run(fixture.catalog.write_as_leader(lambda txn: put(txn, "after it")))
    fixture.write(put, "for a client")
    assert fixture.sizes().keys() == {"in its term", "for a client"}


def test_work_that_began_in_one_term_cannot_go_on_in_the_same_coordinators_next(fixture):
    take_the_lead(fixture)
    first_term = fixture.catalog.term
    take_the_lead(fixture)
    for even_if_halted in (False, True):
        with pytest.raises(Deposed):
            fixture.run(fixture.catalog.write_in_term(first_term, partial(put, key="a"), even_if_halted=even_if_halted))
    assert fixture.sizes() == {}


def test_the_leader_writes_to_a_halted_catalog_only_if_it_asks_to(fixture):
    catalog = fixture.catalog
    take_the_lead(fixture)
    fixture.write(lambda txn: setattr(txn.cluster_row, "halted", "It is out of date."))

    def resume(txn):
        txn.cluster_row.halted = None

    with pytest.raises(Unavailable, match="out of date"):
        fixture.run(catalog.write_as_leader(resume))
    fixture.run(catalog.write_in_term(catalog.term, resume, even_if_halted=True))
    assert catalog.cluster_row.halted is None


def test_a_leader_that_freezes_inside_a_transaction_is_deposed_and_cannot_finish_it(server):
    url = server.database()
    entered = Event()
    thaw = Event()

    def frozen(txn):
        put(txn, "late")
        entered.set()
        assert thaw.wait(60)

    with opened(url) as old, opened(url) as new, ThreadPoolExecutor(1) as pool:
        take_the_lead(old)
        attempt = pool.submit(asyncio.run, old.catalog.write_as_leader(frozen))
        assert entered.wait(60)
        try:
            take_the_lead(new)  # waits for the lock, until the database ends the frozen session
        finally:
            thaw.set()
        assert isinstance(attempt.exception(), Unreachable)
        with pytest.raises(Deposed):
            old.run(old.catalog.write_as_leader(lambda txn: put(txn, "later")))
        assert new.sizes() == {}


def contenders_of(**fixtures):
    """The election of a coordinator on each of these catalogs, whose URL is its name."""
    contenders = {}
    for name, fixture in fixtures.items():
        secrets = SimpleNamespace(is_outdated=False)
        context = SimpleNamespace(catalog=fixture.catalog, url=name, events=EventLog(), secrets=secrets)
        contenders[fixture] = election.LeaderElection(context, None, None)
    return contenders


def test_the_lead_passes_only_when_the_lease_has_stood_still(server, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    url = server.database()
    monkeypatch.setattr(election, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(election, "LeaderWorkers", lambda *_: SimpleNamespace(run=asyncio.Event().wait))
    with opened(url) as one, opened(url) as two:
        contenders = contenders_of(one=one, two=two)

        def leading_after(seconds, *awake):
            clock.now += seconds
            for fixture in awake:
                fixture.run(contenders[fixture].tick())
            return [fixture.catalog.term for fixture in contenders]

        assert leading_after(0, one, two) == leading_after(60, one, two) == [1, None]
        one.write(put, "a write of the leader's renews the lease too")
        assert leading_after(60, two) == leading_after(3, two) == [1, None]
        assert leading_after(2, two) == [1, 2]
        with pytest.raises(Deposed):
            one.run(one.catalog.write_as_leader(lambda txn: None))
        assert leading_after(0, one, two) == leading_after(60, two, one) == [None, 2]


async def slow_link(reader, writer):
    while piece := await reader.read(1 << 16):
        await asyncio.sleep(0.025)
        writer.write(piece)


def test_the_lead_returns_to_a_coordinator_near_the_catalog_between_two_jobs(server, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    jobs = ["a round"]
    url = make_url(server.database())
    workers = SimpleNamespace(run=lambda: asyncio.Event().wait(), is_busy=lambda: bool(jobs))
    monkeypatch.setattr(election, "time", SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.now))
    monkeypatch.setattr(election, "LeaderWorkers", lambda *_: workers)
    with ExitStack() as stack:
        far_port = stack.enter_context(relay(url.port, slow_link, ThrottledLink()))
        near, far = (
            stack.enter_context(opened(each.render_as_string(hide_password=False)))
            for each in (url, url.set(port=far_port))
        )
        contenders = contenders_of(near=near, far=far)

        def leading_after(*awake):
            clock.now += 1
            for fixture in awake:
                fixture.run(contenders[fixture].register())
                fixture.run(contenders[fixture].tick())
            return [fixture.catalog.term for fixture in contenders]

        near.run(contenders[near].register())
        assert leading_after(far) == [None, 1]
        jobs.clear()
        assert leading_after(far) == [None, 1], "the near one has not been heard from in this term"
        jobs.append("a round")
        assert leading_after(near, far) == [None, 1]
        jobs.clear()
        assert leading_after(far) == leading_after(far) == [None, None]
        assert leading_after(near, far) == leading_after(far, near) == [2, None]


def test_two_coordinators_see_one_order(server):
    url = server.database()
    with opened(url) as one, opened(url) as two:
        racing = [(fixture, fixture.write(begin, f"key {number}")) for number in range(20) for fixture in (one, two)]
        commit_if_new = partial(commit, condition=api.Precondition(absent=True))
        writes = [
            fixture.catalog.write_while_halted(partial(commit_if_new, segment=segment)) for fixture, segment in racing
        ]
        outcomes = one.at_once(*writes)
        assert sum(isinstance(outcome, PreconditionFailed) for outcome in outcomes) == 20
        assert len({two.read(objects.find, BUCKET.id, key).stamp for key in one.sizes()}) == 20
        assert one.usage() == two.usage() == (20, 20)


def test_a_read_sees_one_moment(fixture):
    def twice(snapshot):
        before = objects.find(snapshot, BUCKET.id, "a")
        asyncio.run(fixture.catalog.write_while_halted(lambda txn: delete(txn, "a")))
        return before, objects.find(snapshot, BUCKET.id, "a")

    fixture.write(put, "a")
    before, after = fixture.read(twice)
    assert before and before == after and fixture.sizes() == {}


def test_the_database_crashes_and_returns(server):
    with opened(server.database()) as fixture:
        fixture.write(put, "before")
        server.stop()
        try:
            with pytest.raises(Unreachable, match="does not serve") as refusal:
                fixture.write(put, "during")
            assert "secret" not in str(refusal.value)
        finally:
            server.start()
        wait_until_reconnected(fixture)
        fixture.write(put, "after")
        assert fixture.sizes().keys() == {"before", "after"}


def test_a_url_with_two_hosts_follows_a_synchronous_standbys_promotion():
    with postgresql() as primary:
        url = primary.database()
        with postgresql(standby_of=primary) as standby:
            primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
            until(lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync", "the standby")
            with opened(url.replace("@", f"@127.0.0.1:{free_port()},127.0.0.1:{standby.port},")) as fixture:
                fixture.write(put, "before")
                primary.stop()
                standby.sql("SELECT pg_promote()")
                wait_until_reconnected(fixture)
                fixture.write(put, "after")
                assert fixture.sizes().keys() == {"before", "after"}


def test_text_that_postgresql_cannot_hold_is_refused_and_loses_nothing(server):
    with opened(server.database()) as fixture:
        with pytest.raises(BadRequest, match="NUL"):
            fixture.write(put, "a", etag="\0")
        with pytest.raises(BadRequest, match="NUL"):
            fixture.read(uploads.list_uploads, api.ListUploads(BUCKET.name, after_upload="\0"))
        assert fixture.sizes() == {}


def test_another_clusters_catalog_and_a_later_releases_are_refused(url):
    with opened(url) as fixture:
        fixture.write(put, "a")
    with pytest.raises(BadRequest, match="another cluster"):
        Catalog(url, new_id())
    with opened(url) as fixture:
        assert fixture.sizes() == {"a": 1}
        fixture.write(lambda txn: txn.write(text("UPDATE alembic_version SET version_num = '9999'")))
    with pytest.raises(NewerFormat):
        Catalog(url, CLUSTER)


def test_a_database_that_cannot_be_used_is_named_with_the_remedy(server):
    url = server.database()
    name = url.rpartition("/")[2]
    assert not check_catalog(url, CLUSTER) and not check_catalog(url, new_id())  # so the first left nothing
    with pytest.raises(Unreachable, match=r"password authentication failed.*Check its URL") as refusal:
        check_catalog(url.replace("secret", "wrong-one"), CLUSTER)
    assert "wrong-one" not in str(refusal.value)
    with pytest.raises(Unreachable, match="Turn on TLS"):
        check_catalog(url + "?sslmode=require", CLUSTER)
    server.sql(f"ALTER DATABASE {name} OWNER TO admin", "REVOKE CREATE ON SCHEMA public FROM PUBLIC", database=name)
    with pytest.raises(BadRequest, match="owns the database"):
        check_catalog(url, CLUSTER)
    server.sql("CREATE TABLE invoices ()", database=name)
    with pytest.raises(BadRequest, match="other tables, such as invoices"):
        check_catalog(url, CLUSTER)


def test_sqlite_takes_one_coordinator(tmp_path):
    url = sqlite_url(tmp_path / "a b?c%20d" / "catalog.sqlite")
    with opened(url), pytest.raises(Conflict, match="need PostgreSQL"):
        Catalog(url, CLUSTER)
    assert (tmp_path / "a b?c%20d" / "catalog.sqlite").exists()


@pytest.mark.parametrize("hosts", ["localhost", "", "[::1]:5,127.0.0.1", "db.example", "[::1],db.example"])
def test_which_urls_lead_off_this_machine(hosts):
    assert is_local(parse_url(f"postgres://u:p@{hosts}/d")) == ("example" not in hosts)


@pytest.mark.parametrize("url", ["", "host/d", "mysql://h/d", "sqlite://", "postgres://u:p@ss@h/d", "postgres://h:x/d"])
def test_what_is_no_catalogs_url_is_refused(url):
    with pytest.raises(BadRequest, match="URL must be"):
        parse_url(url)


def test_a_copy_is_whole_or_absent_and_may_be_repeated(server, tmp_path, monkeypatch):
    monkeypatch.setattr("planaria.coordinator.catalog.copy._ROWS_AT_ONCE", 16)
    source = sqlite_url(tmp_path / "catalog.sqlite")
    target = server.database()
    with opened(source) as fixture:
        fixture.write(lambda txn: [put(txn, f"\0\\\t\n{number}é", 1 << 40, stored=2) for number in range(100)])
        fixture.write(delete, "\0\\\t\n7é")
        upload = fixture.write(uploads.create, api.Upload(BUCKET.name, "big", new_id()))
        fixture.write(commit, fixture.write(begin, "big", upload.id, 1), etag="\\N\t\r\n")
        pending = fixture.write(begin, "pending")
        original = all_rows(fixture)

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        copy(source, target, interrupt)
    assert not check_catalog(target, CLUSTER)
    assert copy(source, target) == copy(source, target) == 99
    with opened(target) as fixture:
        assert all_rows(fixture) == original
        fixture.write(commit, pending)
        changed = all_rows(fixture)
        with pytest.raises(Conflict, match="another state"):
            copy(source, target)
        assert all_rows(fixture) == changed


def test_a_user_who_does_not_own_the_tables_goes_on_without_a_missing_index(server, caplog):
    url = server.database()
    name = url.rpartition("/")[2]
    with opened(url):
        pass
    server.sql(
        "DROP INDEX segments_in_byte_order",
        "ALTER TABLE segments OWNER TO admin",
        f"GRANT ALL ON segments TO {name}",
        database=name,
    )
    with opened(url) as fixture:
        fixture.write(put, "a")
        assert fixture.sizes() == {"a": 1}
    assert "segments_in_byte_order cannot be created" in caplog.text


def test_a_session_that_freezes_while_it_creates_indexes_would_be_ended(server, monkeypatch):
    timeouts = set()

    def note_timeout(connection, _):
        timeouts.add(connection.exec_driver_sql("SHOW idle_in_transaction_session_timeout").scalar())

    monkeypatch.setattr("planaria.coordinator.catalog.byte_order.create_index", note_timeout)
    with opened(server.database()):
        assert timeouts == {"4s"}


def test_a_database_that_turns_read_only_still_serves_reads(server):
    with opened(server.database()) as fixture:
        fixture.write(put, "before", size=7)

        def is_refused():
            try:
                fixture.write(put, "before", size=7)
            except Unreachable as error:
                return "read-only" in str(error)

        server.sql("ALTER SYSTEM SET default_transaction_read_only = on", "SELECT pg_reload_conf()")
        try:
            until(is_refused, "the setting to take effect")
            assert fixture.sizes() == {"before": 7}
        finally:
            server.sql("ALTER SYSTEM RESET default_transaction_read_only", "SELECT pg_reload_conf()")
            until(lambda: server.sql("SHOW default_transaction_read_only") == "off")


def test_a_poll_sees_every_change_of_the_cluster_row(fixture, url):
    follower = Catalog(url, CLUSTER) if fixture.catalog.shared else fixture.catalog
    try:
        changes = [{}, {}, {"beat": 77}, {"term": 9}, {"leader": "http://other"}, {"halted": "why"}, {"halted": None}]
        for change in changes:
            fixture.run(
                fixture.catalog.write_while_halted(lambda txn, change=change: vars(txn.cluster_row).update(change))
            )
            assert fixture.run(follower.poll()) == fixture.catalog.cluster_row
        fixture.write(lambda txn: put(txn, "key"))
        assert fixture.run(follower.poll()) == follower.cluster_row == fixture.catalog.cluster_row
    finally:
        if follower is not fixture.catalog:
            follower.close()
