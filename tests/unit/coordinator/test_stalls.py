"""Who is blamed for a task or a round that stands still. Rounds are simulated at the level of their reports."""

import random
from types import SimpleNamespace

import pytest
from planaria.codec import Code
from planaria.coordinator.model.cluster_view import ClusterView, NodeView
from planaria.coordinator.model.layout import Layout, Slot
from planaria.coordinator.planning.blame import BlameList
from planaria.coordinator.planning.brokers import SiteBroker
from planaria.coordinator.planning.stalls import HopSamples, RoundWatch, Sample, TaskWatch
from planaria.coordinator.planning.steps import Step
from planaria.coordinator.planning.without_sources import without_sources
from planaria.coordinator.repair.route_watch import blame_for_stall
from planaria.node.tasks.progress import ProgressMeter
from planaria.protocol.messages.node_api import Broker, TaskReport
from planaria.protocol.transport.broadcast import CHUNK_BYTES, LONGEST_PROBE_SECONDS

STALL_SECONDS = 30
PROBE_BYTES = 27
MIB = 1 << 20


class Party:
    def __init__(self, name, older=False):
        self.name = name
        self.older = older
        self.meter = ProgressMeter()
        self.moved_bytes = 0
        self.connected = True
        self.answers_until = float("inf")

    def report(self, now):
        return TaskReport(moved_bytes=self.moved_bytes, progress=None if self.older else self.meter.read(now))

    def sample(self, now):
        asked_at = min(now, self.answers_until)
        return Sample(self.name, self.report(asked_at), asked_at)


class Round:
    """A chunk passes every `chunk_seconds`, until `stuck` is set. Helpers probe all the while."""

    def __init__(self, seed, older=()):
        self.rng = random.Random(seed)
        self.helpers = [Party(f"helper-{n}", "helpers" in older) for n in range(self.rng.randint(2, 9))]
        self.newcomers = [Party(f"newcomer-{n}", "newcomers" in older) for n in range(self.rng.randint(2, 3))]
        self.delivers = True
        self.stuck = False
        self.hung = set()  # helpers that send no probes
        self.chunk_seconds = 1
        self.rate = None
        self.outage_seconds = 0
        self.now = 0
        self._watch = RoundWatch(STALL_SECONDS, 0)
        assert self.run(self.rng.randint(1, 20)) is None

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for position, helper in enumerate(self.helpers):
                if (self.now + position) % LONGEST_PROBE_SECONDS == 0 and helper not in self.hung:
                    self._publish(position, PROBE_BYTES)
            if not self.stuck and self.now % self.chunk_seconds == 0:
                self._publish(self.rng.randrange(len(self.helpers)), CHUNK_BYTES)
            samples = [[party.sample(self.now) for party in role] for role in (self.helpers, self.newcomers)]
            if stall := self._watch.check(
                [HopSamples("mqtt://broker", *samples)], self.rate, self.now, self.outage_seconds
            ):
                return stall
        return None

    def _publish(self, position, size):
        self.helpers[position].moved_bytes += size
        for newcomer in self.newcomers:
            if self.delivers and newcomer.connected and self.helpers[position].connected:
                newcomer.moved_bytes += size
                newcomer.meter.heard[position] += 1
                if size > PROBE_BYTES:
                    newcomer.meter.step()


SEEDS = pytest.mark.parametrize("seed", range(5))
RELEASES = pytest.mark.parametrize("older", [(), ("helpers",), ("newcomers",), ("helpers", "newcomers")])


@SEEDS
@RELEASES
def test_a_slow_round_never_stalls(seed, older):
    round = Round(seed, older)
    round.chunk_seconds = STALL_SECONDS - 1
    assert round.run(600) is None


def test_large_chunks_are_given_longer_in_case_the_link_has_become_slow():
    round = Round(0)
    round.helpers[0].meter.chunk_bytes = CHUNK_BYTES
    round.chunk_seconds = 2 * STALL_SECONDS - 1
    assert round.run(600) is None


def test_a_rate_limit_is_no_stall():
    round = Round(0)
    round.stuck = True
    for _ in range(600):
        round.helpers[0].meter.step()
        assert round.run(1) is None
    older = Round(0, ["helpers"])
    older.rate = 1000
    older.chunk_seconds = CHUNK_BYTES // 100  # one helper's share of that rate
    assert older.run(3000) is None


@SEEDS
@RELEASES
def test_a_broker_that_delivers_nothing_is_blamed_alone(seed, older):
    round = Round(seed, older)
    round.delivers = False
    assert round.run(STALL_SECONDS - 1) is None
    stall = round.run(3 * STALL_SECONDS if older else 2)
    assert "mqtt://broker has delivered nothing" in stall.cause and not stall.nodes and not stall.suspects


@SEEDS
@pytest.mark.parametrize("role", ["helpers", "newcomers"])
def test_a_node_that_is_cut_off_from_the_broker_is_blamed_alone(seed, role):
    round = Round(seed)
    victim = round.rng.choice(getattr(round, role))
    victim.connected = False
    round.stuck = True
    stall = round.run(STALL_SECONDS + 1)
    assert stall.nodes == {victim.name} and victim.name in stall.cause


@pytest.mark.parametrize("sign", [None, "an outage", "a new connection", "a late report"])
def test_a_round_stands_still_for_longer_only_after_a_sign_of_an_outage(sign):
    round = Round(0)
    round.outage_seconds = 200
    round.delivers = False
    victim = round.helpers[0]
    if sign == "an outage":
        victim.meter.begin_outage("mqtt://broker", round.now)
    elif sign == "a new connection":
        victim.meter.record_reconnect(listens=False)
    elif sign == "a late report":
        victim.answers_until = round.now
    assert round.run(20) is None
    victim.meter.end_outage("mqtt://broker")
    victim.answers_until = float("inf")
    assert (round.run(179) is None) == bool(sign)
    assert round.run(2)


@pytest.mark.parametrize("role", ["helpers", "newcomers"])
def test_a_node_that_passes_only_probes_and_keeps_reconnecting_is_blamed_alone(role):
    round = Round(0)
    round.stuck = True
    victim = getattr(round, role)[0]
    assert round.run(15) is None
    victim.meter.record_reconnect(listens=role == "newcomers")
    assert round.run(STALL_SECONDS).nodes == {victim.name}


@SEEDS
@pytest.mark.parametrize("older", [["helpers"], ["helpers", "newcomers"]])
def test_an_older_helper_that_hangs_is_known_by_its_silence(seed, older):
    round = Round(seed, older)
    victim = round.rng.choice(round.helpers)
    round.hung = {victim}
    round.stuck = True
    assert round.run(4 * STALL_SECONDS).nodes == {victim.name}


def test_if_only_probes_pass_the_broker_is_blamed_and_older_newcomers_are_suspected():
    for older in ((), ["newcomers"]):
        round = Round(0, older)
        round.stuck = True
        stall = round.run(4 * STALL_SECONDS)
        assert not stall.nodes and stall.suspects == {party.name for party in round.newcomers if older}


@SEEDS
def test_nobody_is_blamed_for_waiting_for_a_disk_or_for_a_node_that_does_not_respond(seed):
    for fault in ("disk", "silence"):
        round = Round(seed)
        victim = round.rng.choice(round.helpers + round.newcomers)
        round.stuck = True
        if fault == "disk":
            victim.meter.disk_step(round.now)
        else:
            victim.answers_until = round.now
        assert round.run(300) is None


def test_a_disk_is_blamed_for_a_hang_but_not_for_much_work_a_long_sync_or_a_queue():
    party = Party("node")
    watch = TaskWatch(STALL_SECONDS, 0, in_round=False)

    def verdict(now):
        return watch.check(party.report(now), None, now)

    assert verdict(1000) is None, "it waits for something else"
    party.meter.queue_for_disk(1000)
    assert verdict(1100) is None
    for now in range(1100, 2000, 20):
        party.meter.disk_step(now)
        assert verdict(now + 20) is None
    party.meter.begin_sync(256 * MIB, 1, 2000)
    assert verdict(2256) is None
    party.meter.disk_step(2256)
    assert verdict(2256 + STALL_SECONDS) == "its disk has made no progress for 30 s"


def test_an_older_node_is_judged_by_its_bytes_and_given_longer():
    watch = TaskWatch(STALL_SECONDS, 0, in_round=False)
    assert watch.check(TaskReport(moved_bytes=1), None, 80) is None
    assert watch.check(TaskReport(moved_bytes=1), None, 169) is None
    assert watch.check(TaskReport(moved_bytes=1), 1000, 170) is None
    assert watch.check(TaskReport(moved_bytes=1), None, 170) == "its task has made no progress for 90 s"


def view_of(names, up_for_seconds=1e6):
    return ClusterView(NodeView(name, name, "", "up", up_for_seconds, False, 0, 1 << 40) for name in names)


@pytest.mark.parametrize("stalled_before", [False, True])
def test_if_no_newcomer_receives_anything_and_no_other_broker_is_left_other_newcomers_are_tried(stalled_before):
    round = Round(0)
    for newcomer in round.newcomers:  # as when all are behind one link that drops large packets
        newcomer.connected = False
    stall = round.run(STALL_SECONDS + 1)
    view = view_of(party.name for party in round.newcomers)
    events = SimpleNamespace(record=lambda _: None)
    context = SimpleNamespace(blames=BlameList(), cluster_view=lambda: view, events=events)
    failure = blame_for_stall(context, SiteBroker(Broker("mqtt://broker"), None, is_last_resort=stalled_before), stall)
    assert failure.blamed == {"mqtt://broker"}
    assert failure.suspects == (view.by_name.keys() if stalled_before else set())


@pytest.mark.parametrize("fault", ["a neighbour", "the site's broker", "the relay's uplink", "the newcomers' broker"])
def test_in_a_round_of_two_hops_only_the_party_that_holds_up_both_is_blamed(fault):
    """Two neighbours send to a relay. That and a local helper send to the newcomer."""
    first, second, relay, local, newcomer = map(Party, ("first", "second", "relay", "local", "newcomer"))
    hops = [("mqtt://remote", [first, second], relay), ("mqtt://home", [local, relay], newcomer)]
    unheard = {
        "a neighbour": [second],
        "the site's broker": [first, second],
        "the relay's uplink": [relay],
        "the newcomers' broker": [local, relay],
    }[fault]
    watch = RoundWatch(STALL_SECONDS, 0)
    for now in range(1, STALL_SECONDS + 2):
        samples = []
        for url, senders, listener in hops:
            for position, sender in enumerate(senders):
                sender.moved_bytes += PROBE_BYTES
                if sender not in unheard:
                    listener.meter.heard[position] += 1
                    listener.meter.received_bytes += PROBE_BYTES
            newcomer.moved_bytes = newcomer.meter.received_bytes
            heard_by = listener.sample(now)._replace(is_relay=listener is relay).as_listener()
            samples.append(HopSamples(url, [sender.sample(now).as_sender() for sender in senders], [heard_by]))
        stall = watch.check(samples, None, now)
    expected = {
        "a neighbour": (0, {"second"}),
        "the site's broker": (0, set()),
        "the relay's uplink": (1, {"relay"}),
        "the newcomers' broker": (1, set()),
    }
    assert (stall.hop, stall.nodes) == expected[fault]


def test_blame_expires_and_lasts_longer_each_time_up_to_an_hour():
    blames = BlameList()
    view = view_of("a")
    now = 0
    for seconds in (300, 600, 1200, 2400, 3600, 3600):
        for _ in range(4):  # jobs that fail together
            blames.add("a", "it hangs", now, stalled=True)
        assert blames.nodes(view, now + seconds - 1) == {"a"}
        now += seconds
        assert not blames.nodes(view, now)
    assert blames.add("a", "it failed", now + 3600, stalled=False).seconds == 30


def test_a_node_that_has_come_up_since_is_blamed_no_longer():
    blames = BlameList()
    blames.add("a", "it hangs", 100, stalled=True)
    assert blames.nodes(view_of("a", up_for_seconds=11), 110) == {"a"}
    assert not blames.nodes(view_of("a", up_for_seconds=9), 110)


def test_a_move_from_a_blamed_node_becomes_a_round_if_enough_others_can_help():
    layout = Layout("bucket", 0, tuple(Slot(b"", (holder,)) for holder in "abcd"))
    move = Step(copy=((0, "e"),), release=((0, "a"),))

    def planned(step, blamed):
        return without_sources(step, layout, Code.at(2, 2), view_of("abcde"), frozenset(blamed))

    assert planned(move, "a") == planned(move, "ab") == Step(regenerate=move.copy, release=move.release)
    assert planned(move, "") == planned(move, "b") == planned(move, "abc") == move
    second_copy = Step(copy=move.copy)
    assert planned(second_copy, "a") == second_copy
