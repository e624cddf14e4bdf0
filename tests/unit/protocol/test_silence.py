"""When a connection counts as dead. It is checked once a second."""

from itertools import groupby

from planaria.protocol.transport.silence import SilenceWatch, Traffic

TIMEOUT_SECONDS = 15


def seconds_until_dead(watch, traffic_at=lambda _: Traffic(0, 0)):
    watch.record_connection(0)
    return next((now for now in range(1000) if watch.check(traffic_at(now), now) == "dead"), None)


def test_a_quiet_connection_gets_one_ping_and_is_then_reported_and_given_up():
    watch = SilenceWatch(TIMEOUT_SECONDS, 0)
    verdicts = [watch.check(Traffic(0, 0), now) for now in range(TIMEOUT_SECONDS + 1)]
    runs = [(verdict, len(list(run))) for verdict, run in groupby(verdicts)]
    assert runs == [("alive", 3), ("ping", 1), ("alive", 4), ("silent", 7), ("dead", 1)]


def test_a_slow_link_is_alive_in_either_direction_but_a_peer_that_takes_only_probes_is_not():
    watch = SilenceWatch(TIMEOUT_SECONDS, 0)
    assert seconds_until_dead(watch, lambda now: Traffic(now // 14, 0)) is None
    assert seconds_until_dead(watch, lambda now: Traffic(0, 500 * now)) is None
    assert seconds_until_dead(watch, lambda now: Traffic(0, 50 * now)) == TIMEOUT_SECONDS


def test_the_timeout_grows_only_while_new_connections_open_at_once():
    congested = SilenceWatch(TIMEOUT_SECONDS, 0)
    assert [seconds_until_dead(congested) for _ in range(5)] == [15, 30, 60, 120, 120]
    cut = SilenceWatch(TIMEOUT_SECONDS, 0)
    for _ in range(3):
        assert seconds_until_dead(cut) == TIMEOUT_SECONDS
        cut.record_failure()
