"""Which repair job runs when. The scheduler is driven with made-up times, and no job really runs."""

import random

import pytest
from planaria.codec import Code
from planaria.coordinator.catalog.segments import LayoutUsage
from planaria.coordinator.model.cluster_view import ClusterView, NodeView
from planaria.coordinator.model.layout import Layout, SegmentRecord, Slot
from planaria.coordinator.planning.layout_pass import Batch, fit_batch
from planaria.coordinator.planning.repair_queue import DueStep, RepairQueue
from planaria.coordinator.planning.repair_scheduler import Failure, RepairScheduler, batch_bytes, job_rate
from planaria.coordinator.planning.steps import Step
from planaria.protocol.formats.records import Segment
from planaria.protocol.formats.registry import Controls
from planaria.protocol.messages.operator_api import PollRepair

MIB = 1 << 20
REPAIRING = Controls()
REBALANCING = Controls(moving_since=1)
LIMITED = Controls(limit_bytes_per_second=1000)
OPERATOR = PollRepair("0" * 32, immediate=True)


def node(name, free_bytes=1 << 40):
    return NodeView(name, name, "", "up", 0, False, 0, free_bytes)


VIEW = ClusterView([node("holder"), node("target")])


def due(number, holder="lost"):
    """A step for a layout of its own, which is whole only if its holder is in the view."""
    layout = Layout("bucket", number, (Slot(b"", (holder,)),))
    return DueStep(LayoutUsage(layout, 1, 100), Step(copy=((0, "target"),)))


def record(number, size=MIB):
    return SegmentRecord(Segment("", "", "", "", f"{number:04}", 0, Code.copies(), size), due(0).usage.layout, {}, True)


def started(scheduler, steps, now=0.0, controls=REPAIRING):
    decisions = scheduler.schedule(RepairQueue(list(steps)), controls, VIEW, now)
    return [step.usage.layout.group for step in decisions.start]


def fail(scheduler, step, now, **options):
    scheduler.job_failed(step.usage.layout, Failure("It failed.", **options), now)
    scheduler.job_ended(step.usage.layout)


def progress(scheduler, request=OPERATOR, since=None, rebalancing=False, rebalance_finished=True):
    since = since or scheduler.activity
    return scheduler.progress(request, since, rebalancing=rebalancing, rebalance_finished=rebalance_finished)


def test_four_jobs_start_in_the_order_of_the_queue():
    scheduler = RepairScheduler()
    steps = [due(number) for number in range(6)]
    assert started(scheduler, steps) == [0, 1, 2, 3]
    assert started(scheduler, steps) == []
    scheduler.job_ended(steps[1].usage.layout)
    assert started(scheduler, steps[2:]) == [4]


def test_a_job_that_stands_aside_leaves_its_turn_to_another_up_to_a_limit():
    scheduler = RepairScheduler()
    queue = RepairQueue([due(number) for number in range(30)])
    waiting = []
    counts = []
    for _ in range(5):
        starting = scheduler.schedule(queue, REPAIRING, VIEW, 0, standing_aside=waiting).start
        waiting += [step.usage.layout for step in starting]
        counts.append(len(starting))
    assert counts == [4, 4, 4, 4, 0]


def test_a_rate_limit_allows_one_job_and_small_batches():
    assert started(RepairScheduler(), [due(0), due(1)], controls=LIMITED) == [0]
    assert (batch_bytes(LIMITED), batch_bytes(REPAIRING)) == (20_000, 256 * MIB)
    assert [job_rate(LIMITED, jobs) for jobs in (0, 1, 4)] == [1000, 1000, 250]
    assert job_rate(REPAIRING, 4) is None


def test_a_failing_layout_backs_off_to_five_minutes_and_is_never_given_up():
    scheduler = RepairScheduler()
    step = due(0)
    now = 0.0
    assert started(scheduler, [step], now) == [0]
    for delay in (0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300):
        fail(scheduler, step, now)
        assert started(scheduler, [step], now + delay - 0.01) == []
        now += delay
        assert started(scheduler, [step], now) == [0]


def test_a_layout_that_backs_off_leaves_its_turn_to_the_next():
    scheduler = RepairScheduler()
    steps = [due(0), due(1)]
    started(scheduler, steps, controls=LIMITED)
    fail(scheduler, steps[0], 0)
    assert started(scheduler, steps, controls=LIMITED) == [1]


@pytest.mark.parametrize("event", ["a node came or went", "an operator asked"])
def test_back_off_and_suspicion_end_when(event):
    scheduler = RepairScheduler()
    step = due(0)
    started(scheduler, [step])
    fail(scheduler, step, 0, suspects={"target"})
    scheduler.advance(0, presence_changes=0)
    assert started(scheduler, [step]) == []
    assert scheduler.avoided_nodes() == {step.usage.layout: {"target"}}
    if event == "an operator asked":
        scheduler.begin_polling(OPERATOR, 0)
    else:
        scheduler.advance(0, presence_changes=1)
    assert scheduler.avoided_nodes() == {step.usage.layout: set()}
    assert started(scheduler, [step]) == [0]


def test_a_commit_clears_the_error():
    scheduler = RepairScheduler()
    step = due(0)
    started(scheduler, [step])
    fail(scheduler, step, 0)
    assert scheduler.blockers() == ["It failed."]
    started(scheduler, [step], now=1)
    scheduler.batch_done(step.usage.layout, Batch("a", [record(0)]), committed=1)
    assert scheduler.blockers() == []


def test_a_pass_steps_over_segments_that_fail_and_blames_the_targets_the_second_time():
    scheduler = RepairScheduler()
    layout = due(0).usage.layout
    for now, avoided in ((0, set()), (10, {"target"})):
        started(scheduler, [due(0)], now)
        assert scheduler.current_pass(layout).cursor == ""
        scheduler.batch_done(layout, Batch("last", [record(0), record(1)]), committed=0)
        assert scheduler.current_pass(layout).cursor == "last"
        scheduler.pass_done(layout, ["target"], now)
        scheduler.job_ended(layout)
        assert scheduler.avoided_nodes() == {layout: avoided}
        assert "did not pass their audit" in scheduler.blockers()[0]


def test_an_operator_waits_for_three_failures_and_no_longer():
    scheduler = RepairScheduler()
    step = due(0)
    for now in (0, 10, 20):
        scheduler.polled(OPERATOR, now)
        started(scheduler, [step], now)
        assert scheduler.immediate and not progress(scheduler).idle
        fail(scheduler, step, now)
    report = progress(scheduler)
    assert (report.idle, report.remaining_bytes, report.blockers) == (True, 100, ["It failed."])
    assert not scheduler.immediate


def test_an_operator_who_stops_asking_is_forgotten():
    scheduler = RepairScheduler()
    scheduler.polled(OPERATOR, 100)
    scheduler.advance(109.9, 0)
    assert scheduler.immediate
    scheduler.advance(110, 0)
    assert not scheduler.immediate


def test_a_poll_that_took_long_does_not_start_the_attempts_again():
    scheduler = RepairScheduler()
    step = due(0)
    scheduler.begin_polling(OPERATOR, 0)
    started(scheduler, [step])
    fail(scheduler, step, 0, suspects={"target"})
    scheduler.advance(60, 0)
    scheduler.polled(OPERATOR, 60)
    assert scheduler.avoided_nodes() == {step.usage.layout: {"target"}}


def test_a_queue_that_was_planned_while_a_job_ended_proves_nothing():
    scheduler = RepairScheduler()
    started(scheduler, [due(0)])
    before_planning = scheduler.activity
    scheduler.job_ended(due(0).usage.layout)
    started(scheduler, [])
    assert not progress(scheduler, since=before_planning).idle
    assert not scheduler.may_finish_rebalance(before_planning)
    assert progress(scheduler).idle
    assert scheduler.may_finish_rebalance(scheduler.activity)


def test_a_rebalance_waits_for_older_puts_and_for_blocked_steps():
    scheduler = RepairScheduler()
    scheduler.schedule(RepairQueue(), REBALANCING, VIEW, 0, puts_awaited=2)
    assert not scheduler.may_finish_rebalance(scheduler.activity)
    assert "2 puts" in scheduler.blockers()[0]
    waiting = PollRepair("1" * 32, immediate=False)
    assert not progress(scheduler, waiting, rebalancing=True, rebalance_finished=False).idle
    scheduler.schedule(RepairQueue(rebalance_unfinished=True), REBALANCING, VIEW, 0)
    assert not scheduler.may_finish_rebalance(scheduler.activity)
    report = progress(scheduler, waiting, rebalancing=True, rebalance_finished=False)
    assert report.idle and report.moving


def test_stopping_a_rebalance_cancels_its_moves_but_no_repair():
    scheduler = RepairScheduler()
    move = due(0, holder="holder")
    repair = due(1)
    assert scheduler.schedule(RepairQueue([repair, move]), REBALANCING, VIEW, 0).cancel == []
    assert scheduler.schedule(RepairQueue([repair]), REPAIRING, VIEW, 0).cancel == [move.usage.layout]


def test_a_batch_holds_only_what_every_target_has_room_for():
    page = [record(number) for number in range(5)]
    step = due(0).step
    for free_bytes, fitting in ((MIB, 0), (3 * MIB, 2)):
        batch = fit_batch(page, step, ClusterView([node("target", free_bytes)]))
        assert batch == Batch("0004", page[:fitting], page[fitting:], {"target"})
    assert fit_batch(page, step, VIEW) == Batch("0004", page, [])


def test_small_segments_go_past_one_that_does_not_fit():
    large, *small = [record(0, 10 * MIB), record(1, 10), record(2, 10)]
    batch = fit_batch([large, *small], due(0).step, ClusterView([node("target", MIB)]))
    assert (batch.fitting, batch.unfit) == (small, [large])


@pytest.mark.parametrize("seed", range(30))
def test_segments_that_fail_their_whole_job_hold_back_no_other(seed):
    rng = random.Random(seed)
    remaining = [record(number) for number in range(rng.randint(1, 1500))]
    bad = {record.segment.id for record in rng.sample(remaining, min(len(remaining), rng.randint(1, 3)))}
    scheduler = RepairScheduler()
    step = due(0)
    layout = step.usage.layout
    failures = 0
    for now in range(0, 1_000_000, 1000):
        assert started(scheduler, [step], now) == [0]
        current = scheduler.current_pass(layout)
        page = [record for record in remaining if record.segment.id > current.cursor][: current.most_segments]
        if not page:
            break
        batch = fit_batch(page, step.step, VIEW)
        if any(record.segment.id in bad for record in page):
            failures += 1
            fail(scheduler, step, now, batch=batch)
        else:
            remaining = [record for record in remaining if not current.cursor < record.segment.id <= batch.last_id]
            scheduler.batch_done(layout, batch, committed=len(page))
            scheduler.job_ended(layout)
    assert {record.segment.id for record in remaining} == bad
    assert failures <= 11 * len(bad)
    scheduler.pass_done(layout, [], now)
    assert scheduler.blockers() == ["It failed."]


def test_each_party_that_fails_earns_one_prompt_attempt_without_it():
    scheduler = RepairScheduler()
    step = due(0)
    now = 0
    for party in ("a", "b", "c", "d", "e", "a", "b", "c"):
        assert started(scheduler, [step], now) == [0]
        assert not progress(scheduler).idle
        fail(scheduler, step, now, blamed={party})
        now += 0.5 if now < 3 else 10
    assert progress(scheduler).idle


def test_a_node_that_keeps_coming_and_going_does_not_keep_an_operator_waiting():
    scheduler = RepairScheduler()
    step = due(0)
    scheduler.begin_polling(OPERATOR, 0)
    for changes in (1, 2, 3):
        started(scheduler, [step])
        fail(scheduler, step, 0)
        scheduler.advance(0, changes)
    assert started(scheduler, [step]) == [0]
    assert progress(scheduler).idle


def test_an_operator_does_not_wait_for_each_round_to_find_that_no_broker_works():
    scheduler = RepairScheduler()
    rounds = [due(number)._replace(step=Step(regenerate=((0, "target"),))) for number in range(20)]
    started(scheduler, [*rounds, due(20)])
    fail(scheduler, rounds[0], 0, blamed={"broker"}, fails_every_round=True)
    assert not progress(scheduler).idle, "a copy needs no broker"
    started(scheduler, rounds)
    assert progress(scheduler).idle


def test_nobody_waits_for_a_catalog_that_has_halted():
    scheduler = RepairScheduler()
    started(scheduler, [due(0)], controls=REBALANCING)
    scheduler.job_ended(due(0).usage.layout)
    scheduler.halt("It is out of date.")
    report = progress(scheduler, PollRepair("1" * 32, immediate=False), rebalancing=True, rebalance_finished=False)
    assert report.idle and report.moving and report.blockers == ["It is out of date."]


@pytest.mark.parametrize("seed", range(20))
def test_under_random_events_no_layout_has_two_jobs_and_all_work_ends(seed):
    rng = random.Random(seed)
    scheduler = RepairScheduler()
    remaining = {number: due(number) for number in range(12)}
    running = set()
    for tick in range(2000):
        now = tick * 5.0
        controls = rng.choice([REPAIRING, LIMITED])
        queue = rng.sample(list(remaining.values()), len(remaining))
        new = started(scheduler, queue, now, controls)
        assert running.isdisjoint(new)
        running.update(new)
        assert not new or len(running) <= (1 if controls is LIMITED else 4)
        for number in rng.sample(sorted(running), rng.randint(0, len(running))):
            running.remove(number)
            if rng.random() < 0.5:
                fail(scheduler, remaining[number], now)
            else:
                scheduler.job_ended(remaining.pop(number).usage.layout)
        if not remaining:
            break
    assert not remaining
    started(scheduler, [])
    assert progress(scheduler).idle
