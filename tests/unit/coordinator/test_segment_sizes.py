"""A put of any allowed size is cut into whole stripes, and into no more segments than an upload may have parts."""

import pytest
from planaria.coordinator.planning.segment_sizes import segment_bytes
from planaria.protocol import limits

MIB = 1 << 20
USUAL_BYTES = 64 * MIB
STRIPE_BYTES = MIB + 512


def cut(size, stated_size):
    sizes = []
    done = 0
    while done < size:
        most = segment_bytes(USUAL_BYTES, len(sizes) + 1, max(0, stated_size - done), STRIPE_BYTES)
        assert most % STRIPE_BYTES == 0 or len(sizes) + 1 == limits.PARTS
        sizes.append(min(most, size - done))
        done += sizes[-1]
    return sizes


@pytest.mark.parametrize("size", [USUAL_BYTES + 1, 100 * MIB, 2 << 30, 500 << 30])
def test_a_known_size_is_cut_evenly_and_never_above_the_usual_size(size):
    sizes = cut(size, size)
    assert max(sizes) < USUAL_BYTES + STRIPE_BYTES
    assert max(sizes) - min(sizes) <= 2 * STRIPE_BYTES


@pytest.mark.parametrize("stated_size", [0, 100 * MIB, limits.SEGMENT_BYTES])
def test_the_largest_object_fits_whatever_size_was_stated(stated_size):
    assert len(cut(limits.SEGMENT_BYTES, stated_size)) < limits.PARTS


def test_a_stream_keeps_the_usual_size_for_over_a_hundred_gibibytes():
    assert max(cut(120 << 30, 0)) < USUAL_BYTES + STRIPE_BYTES
