"""Puts that are cut into segments, and that go on after an outage or after their own death."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Queue

import pytest
from blake3 import blake3
from faults.upload_link import upload_link
from planaria.client import Client, NotFound, Unavailable
from planaria.codec import Code
from planaria.protocol.messages import client_api as api
from planaria.protocol.transport import upload_watch
from support.harness import KIB, MIB, PLANARIA, noise, popen, until

NODES = [f"node-{number}" for number in range(1, 6)]
SEGMENT_BYTES = 8 * Code.at(2, 3).stripe_bytes
SIZE = 3 * SEGMENT_BYTES
SHARD_BYTES = SIZE // 2  # The default bucket is 2+3.
LATE_BYTES = SHARD_BYTES - MIB  # At this point, starting the last segment again would cost 3 MiB a node.
HOUR_SECONDS = 3600
# The bucket `copies` keeps its copies on the two cheap nodes.
TOPOLOGY = "nodes:\n" + "".join(f"  {node}: {{storage_cost: {1 if node < 'node-3' else 9}}}\n" for node in NODES)


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    settings = {"segment_bytes": SEGMENT_BYTES, "lease_seconds": 1}
    home = tmp_path_factory.mktemp("puts")
    with (
        upload_link(NODES) as link,
        launcher.cluster(home, topology=TOPOLOGY, prepare=link.prepare, paused=True, **settings) as cluster,
    ):
        cluster.link = link
        cluster.client.create_bucket("copies", placement="cost")
        yield cluster


@pytest.fixture
def cluster(shared):
    shared.await_state(NODES, "up")
    shared.link.reset()
    yield shared
    shared.link.reset()


@contextmanager
def putting(cluster, address, source, retry_for=HOUR_SECONDS):
    """Yields the put, and a queue of what it says of its waits."""
    waits = Queue()
    with ThreadPoolExecutor() as pool, Client(cluster.home, retry_for=retry_for, on_wait=waits.put) as client:
        yield pool.submit(client.put, address, source), waits


async def stream_of(data):
    for start in range(0, len(data), 300 * KIB):
        yield data[start : start + 300 * KIB]


def assert_whole(cluster, address, data, copies=5):
    stat = cluster.client.stat(address)
    assert cluster.client.get(address) == data
    assert stat.blake3 == blake3(data).hexdigest()
    assert [shard.state for shard in stat.shards] == ["ok"] * copies * (stat.shards[-1].part + 1)


def unfinished_puts(cluster):
    return cluster.call(api.LIST_UPLOADS, api.ListUploads("default", puts=True))


def await_no_leftovers(cluster):
    until(lambda: not unfinished_puts(cluster) and not cluster.discrepancies(), "the leftovers to be deleted")


@pytest.mark.parametrize(
    ("size", "source", "segments"),
    [
        (SEGMENT_BYTES, bytes, 1),
        (SEGMENT_BYTES + 1, bytes, 2),
        (2 * MIB, stream_of, 1),
        (2 * SEGMENT_BYTES, stream_of, 2),
        (2 * SEGMENT_BYTES + 10, stream_of, 3),
    ],
)
def test_a_put_of_any_number_of_segments_is_one_version_of_one_part(cluster, size, source, segments):
    data = noise(size)
    info = cluster.client.put("default/cut", source(data), metadata={"a": "b"}, headers={"content-type": "c"})
    assert (info.part_sizes, info.etag) == ((size,), f"{blake3(data).hexdigest()[:32]}-1")
    assert (info.metadata, info.headers) == ({"a": "b"}, {"content-type": "c"})
    assert len(cluster.copies("default/cut")) == 5 * segments
    assert_whole(cluster, "default/cut", data)


def test_a_source_that_fails_after_some_segments_stores_nothing(cluster):
    async def failing():
        yield noise(SIZE)
        assert unfinished_puts_seen.result()
        raise OSError("the source broke")

    with ThreadPoolExecutor() as pool:
        unfinished_puts_seen = pool.submit(until, lambda: unfinished_puts(cluster))
        with pytest.raises(OSError, match="the source broke"):
            cluster.client.put("default/failed", failing())
    with pytest.raises(NotFound):
        cluster.client.stat("default/failed")
    await_no_leftovers(cluster)


@pytest.mark.parametrize(("mode", "source"), [("late reset", bytes), ("silent", stream_of)])
def test_a_put_goes_on_from_its_last_stripe(cluster, monkeypatch, mode, source):
    monkeypatch.setattr(upload_watch, "RECONNECT_AFTER_SECONDS", 3)
    monkeypatch.setattr(upload_watch, "_CONNECT_SECONDS", 1)
    data = noise(SIZE)
    cluster.link.drop(mode, NODES, after_bytes=LATE_BYTES)
    with putting(cluster, "default/outage", source(data)) as (put, waits):
        assert waits.get(timeout=60).startswith("Waiting for node-")
        assert cluster.call(api.LIST_UPLOADS, api.ListUploads("default")) == []
        until(lambda: min(cluster.link.dropped_connections[node] for node in NODES) >= 2)
        cluster.link.restore()
        put.result(60)
    assert list(waits.queue)[-1] is None
    assert_whole(cluster, "default/outage", data)
    assert max(cluster.link.sent_bytes.values()) < SHARD_BYTES + MIB


def test_a_lease_outlasts_the_outage_that_its_writer_would_wait_for(cluster):
    held, usual = (
        cluster.call(api.BEGIN, api.Begin("default", "held", retry_seconds=wait)) for wait in (HOUR_SECONDS, 0)
    )

    def renews(lease):
        with suppress(Unavailable):
            return cluster.call(api.RENEW, api.LeaseRef("default", lease.segment.id))

    until(lambda: not renews(usual), "the usual lease to expire", poll_seconds=3)  # Each look renews it.
    assert renews(held)
    cluster.call(api.ABANDON, api.LeaseRef("default", held.segment.id))


def test_a_lost_receipt_is_given_again(cluster):
    data = noise(3 * MIB)
    cluster.link.drop_results(NODES)
    with putting(cluster, "default/receipts", stream_of(data)) as (put, _):
        put.result(60)
    assert cluster.link.dropped_connections == dict.fromkeys(NODES, 1)
    assert_whole(cluster, "default/receipts", data)
    assert max(cluster.link.sent_bytes.values()) < 2 * MIB


def test_a_forwarded_copy_goes_on_from_its_last_stripe(cluster, monkeypatch):
    monkeypatch.setattr(upload_watch, "RECONNECT_AFTER_SECONDS", 1)
    data = noise(SEGMENT_BYTES)
    lease = cluster.call(api.BEGIN, api.Begin("copies", "probe"))
    [further] = [target.node for target in lease.targets[0].forward]
    cluster.link.drop("late reset", [further], after_bytes=6 * MIB)
    with putting(cluster, "copies/outage", data) as (put, waits):
        assert waits.get(timeout=60).startswith(f"Waiting for {further}, ")
        cluster.link.restore()
        put.result(60)
    assert_whole(cluster, "copies/outage", data, copies=2)
    assert cluster.link.sent_bytes[further] < SEGMENT_BYTES + 2 * MIB


def test_the_wait_is_bounded_and_its_leftovers_are_deleted(cluster):
    cluster.link.drop("reset", NODES, after_bytes=LATE_BYTES)
    with putting(cluster, "default/given-up", noise(SIZE), retry_for=2) as (put, _):
        error = put.exception(60)
    assert isinstance(error, Unavailable)
    assert "node-3: http" in str(error) and "--retry-for" in str(error)
    await_no_leftovers(cluster)


@pytest.mark.parametrize("size", [100, SIZE])
def test_a_put_does_not_wait_for_nodes_that_were_away_at_its_start(cluster, size):
    cluster.link.drop("reset", NODES[:3])
    with putting(cluster, "default/never", noise(size)) as (put, waits):
        assert isinstance(put.exception(60), Unavailable)
    assert waits.empty()


def test_each_outage_gets_the_full_time_though_a_pipe_is_idle_between_them(cluster):
    data = noise(3 * MIB)
    has_more = threading.Event()

    async def idling():
        yield data[: 2 * MIB + 100 * KIB]
        await asyncio.to_thread(has_more.wait, 60)
        yield data[2 * MIB + 100 * KIB :]

    with putting(cluster, "default/idle", idling()) as (put, waits):
        try:
            until(lambda: min(cluster.link.sent_bytes[node] for node in NODES) > MIB)
            for _ in range(2):
                cluster.link.drop("reset", NODES)
                assert waits.get(timeout=60).startswith("Waiting")
                cluster.link.restore()
                assert waits.get(timeout=60) is None
        finally:
            has_more.set()
        put.result(60)
    assert_whole(cluster, "default/idle", data)


def test_a_put_is_not_published_while_an_earlier_segment_is_unsafe(cluster):
    def interrupt(done_bytes):
        if done_bytes == SIZE and cluster.client.unfinished("default")[0].size == SIZE:
            raise InterruptedError

    path = cluster.home / "unsafe"
    path.write_bytes(noise(SIZE))
    cluster.client.put("default/unsafe", b"old")
    with Client(cluster.home) as client, pytest.raises(InterruptedError):
        client.put_file("default/unsafe", path, resume=True, progress=interrupt)
    cluster.kill(*NODES[:3])
    cluster.await_state(NODES[:3], "down")
    assert "are down" in cluster.cli("put", path, "default/unsafe", "--resume", code=4).stderr
    cluster.start(*NODES[:3])
    assert cluster.client.get("default/unsafe") == b"old"

    assert [(put["key"], put["size"]) for put in cluster.json("ls", "--unfinished")["unfinished"]] == [("unsafe", SIZE)]
    cluster.cli("rm", "--unfinished", "default/unsaf", code=3)
    cluster.cli("rm", "--unfinished", "default/unsafe")
    assert cluster.client.get("default/unsafe") == b"old"
    await_no_leftovers(cluster)


def test_a_put_that_fails_spares_what_a_resumed_one_has_taken_over(cluster):
    path = cluster.home / "shared"
    path.write_bytes(noise(SIZE))

    def resume_and_fail(done_bytes):
        if done_bytes > 2 * SEGMENT_BYTES:
            with pytest.raises(InterruptedError):
                cluster.client.put_file("default/shared", path, resume=True, progress=fail_late)
            raise InterruptedError

    def fail_late(done_bytes):
        if done_bytes > 2 * SEGMENT_BYTES:
            raise InterruptedError

    with Client(cluster.home) as first, pytest.raises(InterruptedError):
        first.put_file("default/shared", path, progress=resume_and_fail)
    assert [put.size >= SEGMENT_BYTES for put in cluster.client.unfinished("default")] == [True]
    cluster.client.delete_unfinished("default/shared")


def test_nodes_that_restart_cost_only_the_segment_under_way(cluster):
    data = noise(SIZE)
    cluster.link.drop("reset", NODES, after_bytes=LATE_BYTES)
    with putting(cluster, "default/restarted", data) as (put, waits):
        waits.get(timeout=60)
        cluster.restart(*NODES[:3])
        cluster.await_state(NODES, "up")
        cluster.link.restore()
        put.result(60)
    assert cluster.client.get("default/restarted") == data
    assert max(cluster.link.sent_bytes.values()) < SHARD_BYTES + SEGMENT_BYTES + MIB


def test_a_recursive_put_outlasts_the_coordinator_and_then_the_link(cluster, tmp_path):
    for number in range(200):
        (tmp_path / str(number)).write_bytes(noise(500, number))
    waits = Queue()
    faults = iter([lambda: cluster.kill("coordinator"), lambda: cluster.link.drop("reset", NODES)])

    def progress(so_far):
        if so_far.objects in (40, 120) and so_far.objects not in begun:
            begun.add(so_far.objects)
            next(faults)()

    begun = set()
    with ThreadPoolExecutor() as pool, Client(cluster.home, retry_for=HOUR_SECONDS, on_wait=waits.put) as client:
        put = pool.submit(client.put_folder, "default/folder", tmp_path, progress=progress)
        assert waits.get(timeout=60).startswith("Waiting for a coordinator")
        cluster.start("coordinator")
        assert cluster.link.has_dropped.wait(60)
        until(lambda: min(cluster.link.dropped_connections[node] for node in NODES) >= 3)
        until(lambda: "enough nodes" in (list(waits.queue)[-1] or ""))
        cluster.link.restore()
        result = put.result(60)
    assert (result.objects, result.failed) == (200, {})
    cluster.client.delete_folder("default/folder")


def kill_late(cluster, *arguments, retry_seconds=HOUR_SECONDS):
    """Run `planaria put` until two segments are committed, and the third is under way."""
    cluster.link.reset()
    cluster.link.drop("silent", NODES, after_bytes=LATE_BYTES)
    environment = os.environ | {"PLANARIA_HOME": str(cluster.home)}
    command = [*PLANARIA, "put", *map(str, arguments), "--retry-for", str(retry_seconds)]
    earlier = {upload.id for upload in unfinished_puts(cluster)}
    with popen(command, env=environment) as process:
        try:
            assert cluster.link.has_dropped.wait(60)
            [upload] = [upload for upload in unfinished_puts(cluster) if upload.id not in earlier]
            until(lambda: cluster.call(api.LIST_PARTS, api.ListParts("default", upload.key, upload.id)).parts)
        finally:
            process.kill()
    cluster.link.reset()
    return len(cluster.call(api.LIST_PARTS, api.ListParts("default", upload.key, upload.id)).parts)


def changed_in_place(path, offset):
    """Its size and time stay as they were."""
    status = path.stat()
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def test_a_killed_put_that_is_never_resumed_is_deleted(cluster, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(noise(SIZE))
    kill_late(cluster, path, "default/killed", retry_seconds=2)
    await_no_leftovers(cluster)


@pytest.mark.parametrize(
    ("first_flags", "changed_at", "most_kept"),
    [(["--resume"], None, 2), ([], SEGMENT_BYTES + 5, 1), (["--resume"], 5, 0)],
)
def test_a_killed_put_is_resumed_as_far_as_its_source_is_the_same(
    cluster, tmp_path, first_flags, changed_at, most_kept
):
    path = tmp_path / "file"
    path.write_bytes(noise(SIZE))
    committed = kill_late(cluster, path, "default/resumed", *first_flags)
    if changed_at:
        changed_in_place(path, changed_at)
    cluster.cli("put", path, "default/resumed", "--resume")
    assert_whole(cluster, "default/resumed", path.read_bytes())
    assert round(max(cluster.link.sent_bytes.values()) / (SEGMENT_BYTES // 2)) == 3 - min(committed, most_kept)
    assert not unfinished_puts(cluster)


def test_a_resumed_folder_skips_its_finished_files_and_a_pipe_is_refused(cluster, tmp_path):
    (tmp_path / "small").write_bytes(b"done")
    cluster.cli("put", "-r", tmp_path, "default/tree")
    (tmp_path / "large").write_bytes(noise(SIZE))
    committed = kill_late(cluster, "-r", tmp_path, "default/tree", "--resume")
    result = cluster.json("put", "-r", tmp_path, "default/tree", "--resume")
    assert (result["objects"], result["unchanged"]) == (1, 1)
    assert round(max(cluster.link.sent_bytes.values()) / (SEGMENT_BYTES // 2)) == 3 - committed
    assert_whole(cluster, "default/tree/large", noise(SIZE))
    for name in ("-", "/dev/stdin"):
        assert "read again" in cluster.cli("put", name, "default/piped", "--resume", input=b"x", code=2).stderr
