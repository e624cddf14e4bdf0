import pytest
from planaria.coordinator.segment_locks import SegmentLocks


def test_a_second_job_gets_only_the_free_segments_and_releases_only_those():
    locks = SegmentLocks()
    with locks.try_lock(["a", "b"]) as first:
        with locks.try_lock(["b", "c"]) as second:
            assert (first, second) == ({"a", "b"}, {"c"})
            assert all(map(locks.is_locked, "abc"))
        assert [locks.is_locked(segment) for segment in "abc"] == [True, True, False]
    assert not any(map(locks.is_locked, "abc"))


def test_a_job_that_fails_releases_its_segments():
    locks = SegmentLocks()
    with pytest.raises(RuntimeError), locks.try_lock(["a"]):
        raise RuntimeError
    assert not locks.is_locked("a")


def test_a_holder_learns_that_another_job_has_asked_for_its_segment():
    locks = SegmentLocks()
    with locks.try_lock(["a", "b"]):
        assert not locks.any_wanted("ab")
        with locks.try_lock(["b", "c"]):
            pass
        assert [locks.any_wanted(segment) for segment in "abc"] == [False, True, False]
    assert not locks.any_wanted("abc")
