"""Two coordinators on PostgreSQL: one takes over from the other, and a standby that is behind is promoted."""

import asyncio
import itertools
import os
import signal
import threading
from contextlib import ExitStack, contextmanager, suppress

from integration.recovery import history
from planaria.client import AsyncClient, Client, admin
from planaria.client.settings import own_settings
from planaria.protocol.errors import PlanariaError, Unreachable
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api, operator_api
from planaria.protocol.messages.route import Empty
from planaria.runtime.settings import read_values, save_values
from support.harness import KIB, MIB, PLANARIA, free_port, noise, popen, running, until
from support.servers import listens, postgresql


class Writers:
    """64 clients that put new keys for as long as `going` is set, whatever the errors."""

    def __init__(self, home):
        self.going = threading.Event()
        self.acknowledged = []
        self.errors = []
        self._home = home
        self._under_way = 0
        self._stopping = False
        self._numbers = itertools.count()

    def __enter__(self):
        self._thread = threading.Thread(target=asyncio.run, args=[self._run()])
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()

    def write_some(self):
        wanted = len(self.acknowledged) + 64
        self.going.set()
        until(lambda: len(self.acknowledged) > wanted, "puts to succeed")

    def pause(self):
        self.going.clear()
        until(lambda: not self._under_way, "the writers to pause")

    async def _run(self):
        async with AsyncClient(self._home) as client:
            await asyncio.gather(*(self._write(client) for _ in range(64)))

    async def _write(self, client):
        while not self._stopping:
            self._under_way += 1
            if self.going.is_set():
                address = f"default/{next(self._numbers)}"
                try:
                    await client.put(address, address.encode())
                    self.acknowledged.append(address)
                except PlanariaError as error:
                    self.errors.append(str(error))
            self._under_way -= 1
            await asyncio.sleep(0.05)


@contextmanager
def second_coordinator(cluster, directory):
    """Yields its process and its URL."""
    port = free_port()
    values = read_values(cluster.local.home.settings_file("coordinator"))
    save_values(directory / "second.toml", {**values, "listen": f"127.0.0.1:{port}", "local_home_dir": None})
    with popen([*PLANARIA, "coordinator", "run", "--settings", directory / "second.toml"]) as process:
        try:
            until(lambda: process.poll() is not None or listens(port), "the second coordinator")
            yield process, f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def call_at(cluster, url, route, request):
    """The response, or None if that coordinator does not serve yet."""
    token = own_settings(cluster.home).token
    with suppress(Unreachable):
        return cluster.in_session(lambda session: session.connections.http.call(url, token, route, request))
    return None


def test_a_read_lease_is_renewed_and_released_at_the_coordinator_that_takes_over(tmp_path):
    data = noise(8 * MIB)
    with ExitStack() as stack:
        url = stack.enter_context(postgresql()).database()
        cluster = stack.enter_context(
            running(tmp_path / "home", 3, catalog=url, lease_seconds=3, segment_bytes=2 * MIB)
        )
        _, second_url = stack.enter_context(second_coordinator(cluster, tmp_path))
        urls = [*own_settings(cluster.home).coordinators, second_url]
        client = stack.enter_context(Client(cluster.home, coordinators=urls, retry_for=1))

        def shard_files():
            return {path for name in cluster.nodes for path in cluster.shard_files(name)}

        client.put("default/read", data)
        being_read = shard_files()
        stripes = client.stream("default/read")
        first = next(stripes)
        client.delete("default/read")
        cluster.kill("coordinator")

        # This lease is the later one, and is not renewed. Once it has lapsed, so would the reader's have.
        left = client.put("default/left", noise(2 * MIB))
        assert call_at(cluster, second_url, client_api.HOLD_VERSION, hold_of(left, retry_seconds=1)) is not None
        client.delete("default/left")
        until(lambda: shard_files() == being_read, "only the lease that is not renewed to lapse")
        assert first + b"".join(stripes) == data
        until(lambda: not shard_files(), "the shards to be deleted")


def hold_of(info, retry_seconds):
    return client_api.HoldVersion(info.bucket, info.key, info.version, new_id(), retry_seconds)


def test_a_standby_that_is_behind_is_promoted(tmp_path):
    with ExitStack() as stack:
        primary = stack.enter_context(postgresql())
        ports = [free_port(), free_port()]
        url = primary.database().replace("@", "@" + "".join(f"127.0.0.1:{port}," for port in ports))
        database = url.rpartition("/")[2]
        cluster = stack.enter_context(running(tmp_path / "home", 3, catalog=url, **history.NO_AUTOMATIC_REPAIR))
        second, second_url = stack.enter_context(second_coordinator(cluster, tmp_path))
        writers = stack.enter_context(Writers(cluster.home))
        model = history.Model(cluster)
        for key in ("overwritten", "deleted", "deleted-later"):
            model.put(f"default/{key}", 40 * KIB)

        def halted(server):
            return server.sql("SELECT halted FROM cluster", database=database)

        def await_delivery(server):
            until(lambda: server.sql("SELECT count(*) FROM outbox", database=database) == "0", "the outbox to empty")

        def rebuild_and_check():
            assert cluster.in_session(admin.rebuild_catalog).outdated
            listed = {f"default/{entry.key}" for entry in cluster.client.objects("default")}
            assert {address for address in listed if not address[-1].isdigit()} == model.keys()
            assert listed.issuperset(writers.acknowledged)
            assert all(cluster.client.get(address) == data for address, data in model.items())

        # A crash and a restart lose nothing, and halt nothing.
        writers.write_some()
        primary.stop()
        primary.start()
        writers.write_some()
        writers.pause()
        assert not halted(primary)

        # Three commits are lost, and the writers are waiting when the standby takes over.
        standby = stack.enter_context(postgresql(port=ports[0], standby_of=primary))
        await_delivery(primary)
        standby.stop_following(primary)
        model.put("default/overwritten", 40 * KIB)
        model.delete("default/deleted")
        await_delivery(primary)
        primary.stop()
        acknowledged_before = len(writers.acknowledged)
        writers.going.set()
        standby.sql("SELECT pg_promote()")

        def refused_or_written():
            return any("out of date" in error for error in writers.errors) or writers.acknowledged[acknowledged_before:]

        until(refused_or_written, "the writers to reach the new primary")
        writers.pause()
        assert len(writers.acknowledged) == acknowledged_before
        rebuild_and_check()

        # Now the coordinator that knows of the lost commit dies, and the nodes are away during the promotion.
        last_standby = stack.enter_context(postgresql(port=ports[1], standby_of=standby))
        until(lambda: standby.sql("SELECT count(*) FROM inventories", database=database) == "3", "reconciliation")
        await_delivery(standby)
        os.kill(second.pid, signal.SIGSTOP)
        last_standby.stop_following(standby)
        model.delete("default/deleted-later")
        await_delivery(standby)
        with cluster.frozen(*cluster.nodes):
            cluster.kill("coordinator")
            standby.stop()
            last_standby.sql("SELECT pg_promote()")
            os.kill(second.pid, signal.SIGCONT)
            for _ in range(20):  # each takes a stamp, unless a heartbeat that was under way has halted the catalog
                with suppress(PlanariaError):
                    pause = operator_api.SetControls(paused=True)
                    until(lambda pause=pause: call_at(cluster, second_url, operator_api.SET_CONTROLS, pause) == Empty())
        assert "node-" in until(lambda: halted(last_standby), "the halt")
        cluster.start("coordinator")
        rebuild_and_check()
