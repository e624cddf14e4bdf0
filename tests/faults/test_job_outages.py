"""A round, a move and a rescue go on where they stopped after an outage, and wait for nothing else."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import pytest
from faults import corrupt
from faults.links import relay
from planaria.client import admin
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import KIB, MIB, noise, until
from support.servers import mosquitto

ADDRESS = "five/x"
DATA = noise(12 * MIB)
LARGE_DATA = noise(40 * MIB)  # so that the buffers of a connection cannot hold the rest of a shard
STALL_SECONDS = 2


class ForgetfulNat:
    """One direction of a link, which can forget the connections that exist. Those then carry nothing, and stay open."""

    def __init__(self):
        self.generation = 0

    async def __call__(self, reader, writer):
        generation = self.generation
        while piece := await reader.read(1 << 16):
            if generation != self.generation:
                await asyncio.Event().wait()
            writer.write(piece)
            await writer.drain()


@pytest.fixture(scope="module")
def shared(launcher, tmp_path_factory):
    home = tmp_path_factory.mktemp("outages")

    def prepare(cluster):
        cluster.injections["coordinator"].append(("audits_held_while", str(home / "hold")))
        cluster.injections["coordinator"].append(("work_earns_long_waits",))
        for number in range(1, 8):
            cluster.injections[f"node-{number}"].append(("source_timeouts", 3))

    # No job waits beyond the grace period, which on a local cluster would be over as soon as an outage is noticed.
    settings = {"silence_seconds": 1, "stall_seconds": STALL_SECONDS, "grace_seconds": 3600}
    with launcher.cluster(home, 7, prepare=prepare, paused=True, **settings) as cluster:
        cluster.client.delete_bucket("default")
        cluster.client.create_bucket("five", "2+3")
        yield cluster


@pytest.fixture
def cluster(shared):
    shared.client.put(ADDRESS, DATA)
    shared.began = shared.status().events[-1].time
    yield shared
    shared.pause_repair()
    shared.limit_repair(0)
    shared.local.up()
    shared.await_state(shared.nodes, "up")
    shared.client.delete_folder("five")
    until(lambda: not shared.status().repair.running, "the jobs to end")


def wipe(cluster, *names):
    cluster.kill(*names, wipe=True)
    cluster.start(*names)


def running_job(cluster, condition):
    (job,) = until(lambda: [job for job in cluster.status().repair.running if condition(job)], "a job")
    return job


def round_under_way(cluster, at_least_bytes=MIB):
    wipe(cluster, *cluster.holders(ADDRESS)[:2])
    cluster.limit_repair(2 * MIB)
    cluster.pause_repair(False)
    return running_job(cluster, lambda job: job.done_bytes > at_least_bytes)


def await_note(cluster, job, party):
    """Until the job has waited for longer than a stall takes."""

    def noted():
        notes = [note for note in cluster.status().notes if note.startswith(f"{job} has waited") and party in note]
        return any(int(note.split()[4]) > STALL_SECONDS for note in notes)

    until(noted, f"a note on the wait for {party}", poll_seconds=0.2)


@contextmanager
def away(cluster, job, name):
    with cluster.frozen(name):
        cluster.await_state([name], "down")
        await_note(cluster, job, name)
        yield


def events(cluster):
    return [event for event in cluster.status().events if event.time > cluster.began]


def await_health(cluster):
    cluster.limit_repair(0)
    until(lambda: cluster.status().objects.healthy, "the job to end by itself")


def undo_drain(cluster, name):
    cluster.client.delete(ADDRESS)
    cluster.call(REBALANCE, Rebalance(resume=name))
    until(lambda: not cluster.status().repair.moving, "the rebalance to end")


def assert_ends_as_it_began(cluster, job):
    await_health(cluster)
    assert not [event.text for event in events(cluster) if "avoids" in event.text]
    assert {shard.round for node, shard in cluster.copies(ADDRESS) if node in job.targets} == {job.id}
    assert cluster.client.get(ADDRESS, nodes=job.targets) == DATA


def test_a_round_waits_for_a_helper_and_for_a_newcomer_and_says_so(cluster):
    job = round_under_way(cluster)
    with cluster.frozen(job.sources[0]), away(cluster, "A round", job.targets[0]):
        waiting = running_job(cluster, lambda job: len(job.waiting_for) == 2)
        assert set(waiting.waiting_for) == {job.sources[0], job.targets[0]}
        assert f"waiting for {min(waiting.waiting_for)}" in cluster.cli("status").text
    assert_ends_as_it_began(cluster, job)


def test_a_round_outlasts_a_restart_of_its_only_broker(cluster):
    job = round_under_way(cluster)
    cluster.kill("broker")
    await_note(cluster, "A round", job.broker)
    cluster.start("broker")
    assert_ends_as_it_began(cluster, job)


def test_the_audit_waits_for_a_newcomer(cluster):
    hold = cluster.home / "hold"
    hold.touch()
    job = round_under_way(cluster)
    cluster.limit_repair(0)
    running_job(cluster, lambda job: job.auditing)
    with cluster.frozen(job.targets[0]):
        cluster.await_state(job.targets[:1], "down")
        hold.unlink()
        await_note(cluster, "A round", job.targets[0])
    assert_ends_as_it_began(cluster, job)


def test_a_move_waits_for_its_source(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    leaving, staying, *_ = cluster.holders(ADDRESS)
    copied_before = cluster.status().repair.copied_bytes
    cluster.limit_repair(2 * MIB)
    cluster.call(REBALANCE, Rebalance(drain=leaving))
    job = running_job(cluster, lambda job: job.done_bytes > MIB)
    with cluster.frozen(leaving):
        cluster.limit_repair(0)
        await_note(cluster, "A copy", leaving)
        assert not running_job(cluster, lambda job: job.waiting_for).auditing
    until(lambda: not cluster.status().repair.moving, "the move to end")
    assert [event.job.id for event in events(cluster) if event.job] == [job.id]
    assert cluster.status().repair.copied_bytes - copied_before < 1.01 * job.total_bytes
    assert cluster.client.get(ADDRESS, nodes=[*job.targets, staying]) == LARGE_DATA
    undo_drain(cluster, leaving)


def test_a_rescue_waits_for_a_source(cluster):
    cluster.client.put(ADDRESS, LARGE_DATA)
    (source, _), *damaged = cluster.files(ADDRESS)
    for stripe, (_, path) in enumerate(damaged):
        corrupt.flip_block(path, stripe)

    def drafts():
        return [path for node, _ in damaged for path in cluster.data_dir(node).staging.iterdir()]

    cluster.limit_repair(32 * MIB)
    with ThreadPoolExecutor(1) as pool:
        scrub = pool.submit(cluster.in_session, admin.scrub)
        (draft,) = until(lambda: [path for path in drafts() if path.stat().st_size > MIB], "a rescue")
        with cluster.frozen(source):
            cluster.limit_repair(0)
            await_note(cluster, "A rescue", source)
            assert drafts() == [draft]
    scrub.result()
    await_health(cluster)
    assert not [event.text for event in events(cluster) if "avoids" in event.text]
    assert cluster.client.get(ADDRESS, nodes=[node for node, _ in damaged[:2]]) == LARGE_DATA


def test_a_round_does_not_wait_for_a_newcomer_that_is_killed(cluster):
    """The work that it has done would have it wait for longer than the test does."""
    job = round_under_way(cluster, 5 * MIB)
    cluster.kill(job.targets[0])
    await_health(cluster)
    assert job.targets[0] not in cluster.holders(ADDRESS)


def test_a_move_that_waits_gives_way_when_a_shard_is_lost(cluster):
    """The work that it has done would have it wait for longer than the test does."""
    leaving, *staying = cluster.holders(ADDRESS)
    cluster.limit_repair(MIB)
    cluster.pause_repair(False)
    cluster.call(REBALANCE, Rebalance(drain=leaving))
    job = running_job(cluster, lambda job: job.done_bytes > 3 * MIB)
    assert job.kind == "copy", [event.text for event in events(cluster)]
    with away(cluster, "A copy", job.targets[0]):
        cluster.limit_repair(0)
        wipe(cluster, staying[0])
        await_health(cluster)
        assert job.targets[0] not in cluster.holders(ADDRESS)
    undo_drain(cluster, leaving)


def test_a_shard_that_a_round_had_no_newcomer_for_does_not_wait_for_further_losses(cluster):
    lost = cluster.holders(ADDRESS)[:2]
    _, *absent = [*lost, *set(cluster.nodes) - set(cluster.holders(ADDRESS))]
    wipe(cluster, *lost)
    cluster.kill(*absent)
    cluster.await_state(absent, "down")
    cluster.pause_repair(False)
    until(lambda: len(cluster.holders(ADDRESS)) == 4, "a round with one newcomer")
    cluster.start(*absent)
    await_health(cluster)


def test_a_round_replaces_connections_that_have_fallen_silent_and_leaves_a_dead_broker_for_another(launcher, tmp_path):
    towards = ForgetfulNat()
    with ExitStack() as stack:
        first_broker = stack.enter_context(ExitStack())
        second = stack.enter_context(mosquitto(tmp_path / "broker"))
        port = first_broker.enter_context(relay(urlsplit(second).port, towards, ForgetfulNat()))
        brokers = [f"mqtt://127.0.0.1:{port}", f"mqtt://127.0.0.1:{urlsplit(second).port}"]

        def prepare(cluster):
            cluster.environment["coordinator"]["PLANARIA_BROKERS"] = ",".join(brokers)

        options = {"prepare": prepare, "broker": second, "paused": True, "stall_seconds": STALL_SECONDS}
        cluster = stack.enter_context(launcher.cluster(tmp_path / "home", 4, **options))
        cluster.client.create_bucket("five", "2+2")
        cluster.client.put(ADDRESS, DATA)
        job = round_under_way(cluster, 500 * KIB)
        assert job.broker == brokers[0]
        towards.generation += 1
        assert running_job(cluster, lambda job: job.delivered_bytes > 8 * MIB).id == job.id

        first_broker.close()
        await_health(cluster)
        assert any(f"{brokers[0]} has refused connections" in event.text for event in cluster.status().events)
