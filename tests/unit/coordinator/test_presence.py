"""Presence, driven by a simulated node, broker and link. No sockets and no sleep."""

import random
from dataclasses import dataclass

import pytest
from planaria.coordinator.model.presence import MOST_PATIENCE, Presence
from planaria.coordinator.model.problems import ProbeFailure
from planaria.protocol.messages.node_api import HEARTBEAT_STREAM, DiskProblem, Heartbeat

NODE = "0" * 32
URL = "https://10.0.0.1:7401"
GRACE_SECONDS = 60
WAIT_SECONDS = 600
SILENCE_SECONDS = 15
TICK = 0.25
REFUSED = ProbeFailure("refused")
DROPPED = "dropped"
READ_ONLY = DiskProblem(readable=True, text="its disk is read-only")
UNREADABLE = DiskProblem(readable=False, text="its disk cannot be read")

seeds = pytest.mark.parametrize("seed", range(10))
both_ways = pytest.mark.parametrize("streams", [False, True])


def beat(boot="1" * 32, disk=None, *, streams=False):
    return Heartbeat(NODE, boot, 0, 0, 0, 0, disk, "1.0", features=(HEARTBEAT_STREAM,) if streams else ())


@dataclass
class World:
    """The fields say how things are now, and a test changes them between calls of `run`."""

    rng: random.Random
    beats: float = 1  # the odds that a heartbeat arrives
    address: ProbeFailure | str | None = None  # what a probe meets; None is the node
    losses: float = 0  # the odds that a probe is never answered
    delay_seconds: float = 0  # each way
    noise: float = 0  # the odds, at each tick, of a false Last Will and of a false report
    disk: DiskProblem | None = None
    hangs: bool = False  # it answers no request, but its port stays open
    streams: bool = False  # or else it publishes a heartbeat every second

    def __post_init__(self):
        self.presence = Presence(GRACE_SECONDS, WAIT_SECONDS, SILENCE_SECONDS)
        self.now = 1000.0
        self.requests = 0  # the probes that were more than a check of the port
        self.beaten_at = self.now  # when a heartbeat last arrived by itself
        self.arriving = []  # (time, what then happens)
        self.run(2 + self.rng.uniform(0, 20))
        assert self.state == "up"

    @property
    def state(self):
        return self.presence.state(NODE, self.now)

    @property
    def problem(self):
        return self.presence.problem(NODE, URL, self.now)

    @property
    def liveness(self):
        return self.presence.of(NODE, self.now)

    def run(self, seconds):
        """Returns the states that the node was in."""
        return {self._tick() for _ in range(int(seconds / TICK))}

    def seconds_until(self, state):
        began = self.now
        while self.state != state:
            assert self.now - began < 10_000
            self._tick()
        return self.now - began

    def _tick(self):
        self.now += TICK
        presence = self.presence
        heartbeat = beat(disk=self.disk, streams=self.streams)
        if self.now % (presence.interval_seconds if self.streams else 1) == 0 and self.rng.random() < self.beats:
            self.arriving.append((self.now + self.delay_seconds, lambda: self._hear(heartbeat)))
        if self.now - self.beaten_at > presence.stream_timeout_seconds:
            presence.record_stream(NODE, self.now, is_open=False)
        if self.rng.random() < self.noise:
            presence.record_last_will(NODE, self.now)
            presence.request_probe(NODE, self.now)
        presence.advance(self.now)
        if presence.probe_is_due(NODE, self.now):
            port_only = presence.port_check_suffices(NODE, self.now)
            self.requests += not port_only
            met = DROPPED if self.hangs and not port_only else self.address
            self._probe(presence.begin_probe(NODE, self.now, port_only=port_only), met, heartbeat, port_only)
        due = [happen for at, happen in self.arriving if at <= self.now]
        self.arriving = [(at, happen) for at, happen in self.arriving if at > self.now]
        for happen in due:
            happen()
        return self.state

    def _hear(self, heartbeat):
        self.beaten_at = self.now
        self.presence.record_stream(NODE, self.now, is_open=self.streams)
        self.presence.record_heartbeat(heartbeat, self.now)

    def _probe(self, number, met, heartbeat, port_only):
        began_at = self.now

        def end():
            if met:
                self.presence.record_failure(NODE, number, met, self.now)
            elif port_only:
                self.presence.record_open_port(NODE, number, self.now, took_seconds=self.now - began_at)
            else:
                self.presence.record_answer(NODE, number, heartbeat.boot, self.now, took_seconds=self.now - began_at)
                self.presence.record_heartbeat(heartbeat, self.now)

        if met != DROPPED and self.rng.random() >= self.losses:
            self.arriving.append((self.now + 2 * self.delay_seconds, end))


def world_of(seed=0, **options):
    return World(random.Random(seed), **options)


@seeds
@both_ways
def test_no_broker_outage_no_false_will_and_no_report_marks_a_node_down(seed, streams):
    world = world_of(seed, streams=streams)
    world.beats = world.rng.choice([0, 0.2, 0.9])
    world.noise = world.rng.choice([0, 0.1, 1])
    assert world.run(300) == {"up"}


@seeds
@both_ways
def test_a_link_whose_queues_fill_marks_no_node_down(seed, streams):
    """In the end a round trip takes 40 s, far more than the silence that marks a node down on an idle link."""
    world = world_of(seed, streams=streams)
    world.beats = world.rng.choice([0, 1])
    world.losses = 0.05
    for world.delay_seconds in (3, 8, 14, 20):
        assert world.run(60) == {"up"}
    assert world.run(600) == {"up"}


@seeds
@both_ways
def test_a_node_that_dies_behind_a_slow_link_is_down_in_the_end(seed, streams):
    world = world_of(seed, streams=streams)
    for world.delay_seconds in (3, 8, 20):
        world.run(60)
    world.beats, world.address = 0, DROPPED
    assert world.seconds_until("down") <= 40 + (MOST_PATIENCE + 1) * SILENCE_SECONDS


@seeds
def test_a_killed_node_is_down_at_once_then_lost_and_up_again_on_its_return(seed):
    world = world_of(seed)
    world.beats, world.address = 0, REFUSED
    will_arrives = seed % 2
    if will_arrives:
        world.presence.record_last_will(NODE, world.now)
    assert world.seconds_until("down") <= (TICK if will_arrives else 2 + TICK)
    assert world.seconds_until("lost") == pytest.approx(GRACE_SECONDS, abs=1)
    assert world.problem.cause == "stopped"
    world.run(world.rng.uniform(0, 1000))
    world.beats, world.address = 1, None
    assert world.seconds_until("up") <= 1 + TICK
    assert world.problem is None


@seeds
@pytest.mark.parametrize(
    ("beats", "address", "cause"),
    [
        (0, DROPPED, "silent"),
        (1, DROPPED, "unreachable"),
        (1, REFUSED, "unreachable"),
        (1, ProbeFailure("no answer", "No route to host"), "unreachable"),
        (1, ProbeFailure("other node"), "unreachable"),
        (1, ProbeFailure("expired certificate"), "certificate"),
    ],
)
def test_every_fault_is_named_within_half_a_minute_and_ends_by_itself(seed, beats, address, cause):
    world = world_of(seed)
    world.beats, world.address = beats, address
    seconds = world.seconds_until("down")
    assert seconds <= 26
    if address == DROPPED or not address.conclusive:
        assert seconds >= SILENCE_SECONDS
    assert world.run(30) == {"down"}
    assert world.problem.cause == cause and URL in world.problem.text
    world.beats, world.address = 1, None
    assert world.seconds_until("up") <= 11
    world.beats, world.address = beats, address
    assert world.seconds_until("down") <= 26


def test_the_probes_that_waited_for_a_hung_node_do_not_make_it_count_as_slow():
    world = world_of()
    presence = world.presence
    world.beats = 0
    world.address = DROPPED
    first_seconds = world.seconds_until("down")
    waiting = [presence.begin_probe(NODE, world.now) for _ in range(2)]
    world.run(12)
    for number in waiting:
        presence.record_answer(NODE, number, beat().boot, world.now, took_seconds=12)
        presence.record_heartbeat(beat(), world.now)
    assert world.state == "up"
    assert world.seconds_until("down") <= first_seconds + 2


@seeds
def test_a_coordinator_that_was_paused_condemns_no_node_and_uses_up_no_grace(seed):
    world = world_of(seed)
    world.beats, world.address = 0, DROPPED
    world.run(10)  # so that probes are under way
    world.now += 3600
    world.beats, world.address = 1, None
    assert world.run(60) == {"up"}
    world.address = REFUSED
    world.seconds_until("down")
    world.now += 3600
    assert world.run(GRACE_SECONDS - 5) == {"down"}


def test_an_idle_node_is_probed_every_ten_seconds_and_a_flood_of_reports_once_a_second():
    world = world_of()
    before = world.liveness.probes
    world.run(1000)
    assert world.liveness.probes - before == 100
    for _ in range(400):
        world.presence.request_probe(NODE, world.now)
        world.run(TICK)
    assert world.liveness.probes - before == pytest.approx(200, abs=1)


def test_a_disk_that_cannot_be_read_marks_its_node_down_and_one_that_takes_no_writes_does_not():
    world = world_of()
    world.disk = READ_ONLY
    assert world.run(GRACE_SECONDS - 2) == {"up"}
    assert world.problem.text.startswith("Its disk is read-only.") and not world.liveness.grace.expired
    assert world.run(4) == {"up"} and world.liveness.grace.expired
    world.disk = UNREADABLE
    assert world.seconds_until("lost") <= 1 and world.problem.cause == "disk_unreadable"
    world.disk = None
    assert world.seconds_until("up") <= 3 and world.problem is None


def test_a_heartbeat_that_arrives_late_does_not_clear_a_disks_problem():
    world = world_of()
    world.presence.record_heartbeat(beat(disk=UNREADABLE), world.now)
    world.presence.record_heartbeat(beat(), world.now + TICK)
    assert world.state == "down"


def test_the_heartbeats_of_a_node_that_cannot_check_its_disk_do_not_outweigh_a_failed_check():
    world = world_of()
    world.presence.record_disk_check(NODE, UNREADABLE, world.now)
    for second in range(10):
        world.presence.record_heartbeat(Heartbeat(NODE, "1" * 32, 0, 0, 0, 0), world.now + second)
    assert world.state == "down"
    world.presence.record_disk_check(NODE, None, world.now)
    assert world.state == "up"


def test_an_earlier_probe_never_overrides_a_later_one():
    world = world_of()
    presence = world.presence
    first, second, third, fourth = (presence.begin_probe(NODE, world.now) for _ in range(4))
    presence.record_answer(NODE, second, "1" * 32, world.now)
    presence.record_failure(NODE, first, REFUSED, world.now)
    assert world.state == "up"
    presence.record_failure(NODE, fourth, REFUSED, world.now)
    presence.record_answer(NODE, third, "1" * 32, world.now)
    assert world.state == "down"


def test_a_process_that_has_just_started_is_down_until_its_address_answers():
    world = world_of()
    world.presence.record_registration(beat(), "10.0.0.1", world.now)
    assert world.state == "up"
    world.presence.record_registration(beat("2" * 32), "10.0.0.9", world.now)
    assert world.state == "down"
    world.presence.record_failure(NODE, world.presence.begin_probe(NODE, world.now), REFUSED, world.now)
    assert world.problem.cause == "unreachable" and "It connects from 10.0.0.9" in world.problem.text


def flap(world, down_seconds, up_seconds):
    world.beats, world.address = 0, REFUSED
    world.presence.record_last_will(NODE, world.now)
    states = world.run(down_seconds)
    world.beats, world.address = 1, None
    return states | world.run(up_seconds)


@seeds
def test_a_node_that_is_mostly_up_is_never_lost_however_often_it_fails(seed):
    world = world_of(seed)
    for _ in range(15):
        down_seconds = world.rng.uniform(2, GRACE_SECONDS - 5)
        assert flap(world, down_seconds, down_seconds + 5) == {"up", "down"}
    assert not world.liveness.grace.flapping


@seeds
def test_short_spells_of_health_renew_neither_the_grace_period_nor_the_wait_for_repair(seed):
    world = world_of(seed)
    for _ in range(40):
        states = flap(world, world.rng.uniform(30, GRACE_SECONDS - 5), world.rng.uniform(2, 8))
    assert "lost" in states and world.liveness.grace.flapping
    assert world.liveness.grace.lost_seconds >= WAIT_SECONDS - 8
    world.run(GRACE_SECONDS)
    assert not world.liveness.grace.flapping
    assert flap(world, GRACE_SECONDS - 5, 0) == {"down"}


def test_a_node_that_flapped_and_then_stays_away_is_not_said_to_keep_returning():
    world = world_of(0)
    for _ in range(4):
        flap(world, 30, 5)
    assert world.liveness.grace.flapping
    flap(world, 2 * GRACE_SECONDS, 0)
    assert world.state == "lost" and not world.liveness.grace.flapping
    world.run(15)
    assert world.state == "up" and world.liveness.grace.flapping


def test_a_new_coordinator_gives_a_silent_node_its_whole_grace_period():
    presence = Presence(GRACE_SECONDS, WAIT_SECONDS, SILENCE_SECONDS)
    states = []
    for second in range(GRACE_SECONDS + 1):
        presence.advance(1000 + second)
        states.append(presence.state(NODE, 1000 + second))
    assert states == ["down"] * GRACE_SECONDS + ["lost"]


@seeds
def test_an_idle_node_that_streams_is_sent_no_request_until_a_failure_is_reported(seed):
    world = world_of(seed, streams=True)
    world.run(20)
    before = world.requests
    assert world.run(300 + seed) == {"up"} and world.requests == before
    world.presence.request_probe(NODE, world.now)
    world.run(1 + TICK)
    assert world.requests == before + 1


@pytest.mark.parametrize("phase_seconds", range(30))
def test_a_node_that_streams_and_hangs_is_down_as_soon_although_its_port_is_open(phase_seconds):
    seconds = {}
    for streams in (False, True):
        world = world_of(streams=streams)
        world.run(20 + phase_seconds)
        world.beats, world.hangs = 0, True
        seconds[streams] = world.seconds_until("down")
        assert world.problem.cause == "silent"
    assert SILENCE_SECONDS - 2 <= seconds[True] <= SILENCE_SECONDS + 2 + TICK
    assert seconds[False] <= SILENCE_SECONDS + 2 + TICK


@seeds
def test_a_node_whose_stream_goes_on_is_down_if_new_connections_are_dropped(seed):
    world = world_of(seed, streams=True)
    world.address = DROPPED
    assert SILENCE_SECONDS <= world.seconds_until("down") <= 26
    assert world.run(30) == {"down"} and world.problem.cause == "unreachable"
