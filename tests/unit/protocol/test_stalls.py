"""When a transfer stops waiting for a node: for no progress, and never for slowness."""

import random

import pytest
from planaria.protocol.transport import stalls
from planaria.protocol.transport.stalls import Pulse, StallHistory, UploadProgress
from planaria.protocol.transport.upload_watch import UploadWatch, Verdict

TICK = 0.5
URL = "http://node"


def watch_for(seconds, progress, watch, *, writer_waits=True, start=0.0):
    """Pass the node's pulses to the writer. Returns the longest stall that the writer saw."""
    longest = 0
    for tick in range(1, int(seconds / TICK) + 1):
        watch.record_pulses(progress.next_pulse(start + tick * TICK).value)
        watch.tick(TICK, writer_waits=writer_waits)
        longest = max(longest, watch.stalled_seconds)
    return longest


@pytest.mark.parametrize("seed", range(20))
def test_an_upload_whose_every_step_ends_is_never_spared_however_long_it_takes(seed):
    rng = random.Random(seed)
    progress = UploadProgress()
    watch = UploadWatch(reports_progress=True)
    now = 0
    for _ in range(100):
        seconds = rng.randint(1, 9)
        step = rng.choice(["link", "write", "sync", "forward"])
        if step == "link":
            progress.wait_for_writer()
        elif step == "write":
            progress.wait_for_disk(now)
        elif step == "sync":
            progress.wait_for_disk(now, unsynced_bytes=100 << 20)
            seconds += 99
        else:
            progress.wait_for_forwarding()
            seconds += 300
        assert watch_for(seconds, progress, watch, start=now) < stalls.SPARE_AFTER_SECONDS
        now += seconds


def test_a_hung_disk_and_a_stuck_link_are_told_apart():
    for begin, words in [(lambda p: p.wait_for_disk(0), "its disk"), (lambda p: p.wait_for_writer(), "received none")]:
        progress = UploadProgress()
        begin(progress)
        watch = UploadWatch(reports_progress=True)
        assert watch_for(10, progress, watch) == 10
        assert words in watch.describe(URL)


def test_a_sync_is_excused_only_for_as_long_as_a_slow_disk_would_take():
    progress = UploadProgress()
    progress.wait_for_disk(0, unsynced_bytes=5 << 20)
    assert 10 <= watch_for(15, progress, UploadWatch(reports_progress=True)) <= 11


def test_a_node_with_nothing_to_do_stalls_only_by_silence():
    watch = UploadWatch(reports_progress=True)
    assert watch_for(600, UploadProgress(), watch, writer_waits=False) == TICK
    for _ in range(19):
        watch.tick(TICK, writer_waits=False)
    assert (watch.stalled_seconds, watch.describe(URL)) == (10, f"{URL} has gone silent")


def test_the_pulses_of_a_node_that_cannot_report_progress_pass_for_it():
    watch = UploadWatch()
    for _ in range(100):
        watch.record_pulses(Pulse.ALIVE.value)
        watch.tick(TICK, writer_waits=True)
    assert watch.stalled_seconds == TICK


def test_a_stall_shortens_later_waits_until_a_success_or_for_a_while():
    history = StallHistory()
    history.record_stall(URL, now=0)
    history.record_stall(URL, now=29)
    assert [history.spare_after_seconds(URL, now) for now in (29, 31)] == [2.5, 10]
    assert history.spare_after_seconds("http://other", 1) == 10
    history.record_stall(URL, now=40)
    history.record_success(URL, now=41)
    assert history.spare_after_seconds(URL, 41) == 10


def test_a_small_shard_is_waited_for_while_its_node_or_the_writers_link_is_only_slow():
    history = StallHistory()

    def gives_up_at(safe_at):
        return next(now for now in range(100) if history.has_waited_enough(URL, asked_at=0, safe_at=safe_at, now=now))

    assert gives_up_at(safe_at=0.1) == 10
    assert gives_up_at(safe_at=12) == 24
    history.record_success(URL, now=8)
    assert gives_up_at(safe_at=0.1) == 18


def connected_watch(*, keeps_drafts=True):
    watch = UploadWatch(hold_seconds=600)
    watch.record_response(reports_progress=True, keeps_drafts=keeps_drafts)
    return watch


def verdicts_for(seconds, watch, *, spare_after_seconds=None, pulse=None):
    """The times of the verdicts other than to wait, up to the first that gives up."""
    verdicts = {}
    for tick in range(1, int(seconds / TICK) + 1):
        if pulse:
            watch.record_pulses(pulse.value)
        watch.tick(TICK, writer_waits=True)
        verdict = watch.judge(TICK, spare_after_seconds)
        if verdict is not Verdict.WAIT:
            verdicts[tick * TICK] = verdict
        if verdict is Verdict.GIVE_UP:
            break
        if verdict is Verdict.RECONNECT:
            watch.begin_connection()
    return verdicts


def test_a_needed_node_gets_new_connections_until_its_draft_would_be_dropped():
    verdicts = verdicts_for(700, connected_watch())
    assert verdicts.pop(600) is Verdict.GIVE_UP
    assert list(verdicts)[:3] == [8, 24, 40]
    assert set(verdicts.values()) == {Verdict.RECONNECT}


def test_neither_a_hung_disk_nor_a_node_without_drafts_is_waited_for_like_a_link():
    assert verdicts_for(700, connected_watch(), pulse=Pulse.DISK_WAIT) == {20: Verdict.GIVE_UP}
    assert verdicts_for(700, connected_watch(keeps_drafts=False)) == {20: Verdict.GIVE_UP}


def test_a_node_that_waits_for_a_further_one_keeps_its_connection():
    watch = connected_watch()
    assert verdicts_for(100, watch, pulse=Pulse.FORWARD_WAIT) == {}
    assert watch.is_cut_off and watch.waits_for_forwarding


def test_the_last_node_to_return_from_an_outage_gets_a_new_connection_and_the_full_time():
    watch = connected_watch()
    verdicts_for(50, watch)
    assert verdicts_for(50, watch, spare_after_seconds=10) == {2: Verdict.RECONNECT, 10: Verdict.GIVE_UP}
    assert verdicts_for(50, connected_watch(), spare_after_seconds=10) == {10: Verdict.GIVE_UP}  # with no outage


def test_a_node_that_can_be_spared_is_dropped_sooner_if_it_refuses():
    never_reached = UploadWatch(hold_seconds=600)
    killed = connected_watch()
    for watch, seconds in ((never_reached, TICK), (killed, 2.5)):
        watch.record_error("refused", refused=True)
        assert verdicts_for(50, watch, spare_after_seconds=10) == {seconds: Verdict.GIVE_UP}
