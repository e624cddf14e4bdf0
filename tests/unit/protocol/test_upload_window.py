"""Whenever its connections break, an upload brings each frame to the node once and in order."""

import random

import pytest
from planaria.protocol.formats.frames import Frame
from planaria.protocol.transport.upload_window import UploadWindow

BLOCK = bytes(300_000)
WINDOW_BYTES = 6 * len(BLOCK)


@pytest.mark.parametrize("seed", range(30))
def test_frames_and_acknowledgements_may_be_lost_at_any_moment(seed):
    rng = random.Random(seed)
    frames = [Frame(bytes([number]), BLOCK) for number in range(60)]
    window = UploadWindow(WINDOW_BYTES)
    added = 0
    on_the_way = []
    stored = []
    acknowledgements = 0  # on their way back
    while window.acknowledged < len(frames):
        step = rng.choice(["add", "send", "arrive", "arrive", "acknowledge", "break"])
        if step == "add" and not window.is_full:
            window.add(frames[added : added + 1])
            added = min(added + 1, len(frames))
        elif step == "send":
            on_the_way += window.take_unsent()
        elif step == "arrive" and on_the_way:
            stored.append(on_the_way.pop(0))
            acknowledgements += 1
        elif step == "acknowledge":
            window.acknowledge(acknowledgements)
            acknowledgements = 0
        elif step == "break":
            on_the_way = []
            acknowledgements = 0
            assert window.go_on_from(len(stored))
        assert stored == frames[: len(stored)]
        assert (added - window.acknowledged) * len(BLOCK) <= WINDOW_BYTES
    assert stored == frames


def test_a_count_that_cannot_be_is_refused():
    window = UploadWindow(WINDOW_BYTES)
    window.add([Frame(b"", BLOCK)] * 3)
    window.take_unsent()
    window.acknowledge(1)
    assert [window.go_on_from(stored) for stored in (0, 4, 2)] == [False, False, True]


def test_a_node_that_acknowledges_nothing_does_not_fill_the_window():
    window = UploadWindow(WINDOW_BYTES)
    window.add([Frame(b"", BLOCK)] * 6)
    window.take_unsent()
    assert window.is_full
    window.expect_no_acknowledgements()
    window.take_unsent()
    assert not window.is_full and not window.waits_for_node
