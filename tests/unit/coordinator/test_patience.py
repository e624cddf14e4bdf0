"""How long a job waits for an outage to end."""

from planaria.coordinator.planning.patience import Patience

STALL_SECONDS = 30
GRACE_SECONDS = 600


def after_working(seconds, is_in_the_way=lambda: False, grace_seconds=GRACE_SECONDS):
    patience = Patience(STALL_SECONDS, grace_seconds, is_in_the_way)
    for now in range(seconds + 1):
        patience.record_progress(now)
    return patience


def test_the_wait_grows_with_the_work_from_a_stall_to_the_grace_period():
    assert [after_working(seconds).limit_seconds() for seconds in (0, 1, 10, 1000)] == [30, 60, 330, 600]
    assert after_working(1000, grace_seconds=1).limit_seconds() == STALL_SECONDS
    patience = after_working(10)
    assert [patience.gives_up("silent", waited) for waited in (329, 330)] == [False, True]


def test_time_spent_waiting_earns_next_to_nothing():
    patience = after_working(1)
    patience.record_progress(500)
    assert patience.limit_seconds() == after_working(6).limit_seconds()


def test_a_node_that_is_gone_is_not_waited_for():
    assert after_working(1000).gives_up("gone", 0)


def test_with_nothing_at_stake_a_node_is_waited_for_only_while_it_is_up():
    hurried = after_working(100)
    hurried.hurry()
    for patience in (after_working(0), hurried, after_working(100, is_in_the_way=lambda: True)):
        assert patience.gives_up("silent", 0)
        assert [patience.gives_up("up", waited) for waited in (29, 30)] == [False, True]


def test_a_wait_is_first_noticed_and_later_makes_the_job_stand_aside():
    patience = after_working(10)
    patience.record_waits("one task", {"node-2": 100, "node-10": 101})
    patience.record_waits("another", {"node-2": 110})
    assert not patience.note("A round", 104)
    assert patience.note("A round", 120) == (
        "A round has waited 20 s for node-2, node-10. "
        "It goes on where it stopped if the outage ends within 5 min, and otherwise starts again."
    )
    assert [patience.stands_aside(now) for now in (129, 130)] == [False, True]
    patience.record_waits("one task", {})
    assert patience.awaited(130) == {"node-2": 20}
