"""Hu, Sung and Chan's theorems, each against its definition."""

import random
from fractions import Fraction
from itertools import combinations, pairwise, product

import msgspec
import numpy as np
import pytest
from planaria.codec import Code, CodecError, capacity
from planaria.codec.code import generic_subsets
from planaria.codec.coding import start_coefficients
from planaria.codec.flow_graph import max_flow
from planaria.codec.galois_algebra import algebra_of
from planaria.codec.history import History, Round, random_round, worst_history
from planaria.codec.min_cut import minimum_cut
from planaria.codec.repair import plan_round
from planaria.codec.simulate import simulate, survives
from planaria.codec.tradeoff import broadcast, schemes


def systems(count, largest_k=6):
    rng = random.Random(1)
    for _ in range(count):
        k = rng.randint(1, largest_k)
        yield k, k + rng.randint(0, 4), rng.randint(1, 5), rng.randint(1, 9), rng.randint(1, 4)


def test_theorem_1_as_it_is_stated():
    for k, d, r, alpha, beta in systems(300, largest_k=4):
        cuts = (
            x[0] * alpha + sum(min(x[s] * alpha, (d - sum(x[:s])) * beta) for s in range(1, k + 1))
            for x in product(range(k + 1), *[range(min(r, k) + 1)] * k)
            if sum(x) == k
        )
        cut = minimum_cut(k, d, r, alpha, beta)
        assert capacity(k, d, r, alpha, beta) == min(cuts) == sum(step.packets for step in cut)
        assert sum(step.shards for step in cut) == k


def test_theorem_2_the_worst_history_attains_it_and_none_is_worse():
    rng = random.Random(2)
    for k, d, r, alpha, beta in systems(120):
        n = d + r + rng.randint(0, 2)
        bound = capacity(k, d, r, alpha, beta)
        assert max_flow(worst_history(rng.sample(range(n), n), k, d, r, alpha, beta), alpha, beta) == bound
        rounds = tuple(random_round(n, d, r, rng) for _ in range(rng.randint(0, 8)))
        assert max_flow(History(n, rounds, tuple(rng.sample(range(n), k))), alpha, beta) >= bound


def test_a_file_at_capacity_survives_the_worst_history_and_one_packet_more_does_not():
    rng = random.Random(3)
    for k, d, r, alpha, beta in [(4, 9, 2, 7, 2), (4, 9, 2, 9, 2), *systems(40)]:
        history = worst_history(range(d + r), k, d, r, alpha, beta)
        packets = capacity(k, d, r, alpha, beta)
        assert survives(history, alpha, beta, packets, rng)
        assert not survives(history, alpha, beta, packets + 1, rng)
    assert survives(History(11, (), (0, 1, 2, 3)), 9, 2, 33, rng)  # it is the history that loses the packet


def test_a_malformed_history_is_refused():
    with pytest.raises(CodecError, match="distinct"):
        max_flow(History(4, (Round((0,), (0, 1)),), (0, 1)), 1, 1)


def test_theorem_4_and_the_end_points_of_section_6():
    for k, d, r, alpha, beta in systems(400):
        if k % r == 0:
            assert capacity(k, d, r, alpha, beta) == sum(min(r * alpha, (d - j * r) * beta) for j in range(k // r))
            points = broadcast(k, d, r)
            assert (points[0].published, points[0].storage) == (Fraction(d, k * (d + r - k)), Fraction(1, k))
            assert points[-1].published == points[-1].storage == Fraction(2 * d, k * (2 * d + r - k))


def test_the_corners_are_the_whole_curve():
    tiny = Fraction(1, 10**6)
    for k, d, r, _, _ in systems(150, largest_k=9):
        corners = [(point.storage, point.delivered / d) for point in broadcast(k, d, r)]
        middles = [((a + c) / 2, (b + e) / 2) for (a, b), (c, e) in pairwise(corners)]
        for alpha, beta in corners + middles:
            assert capacity(k, d, r, alpha, beta) == 1
            assert max(capacity(k, d, r, alpha - tiny, beta), capacity(k, d, r, alpha, beta - tiny)) < 1
        assert corners[0][0] == Fraction(1, k)
        assert capacity(k, d, r, Fraction(99), corners[-1][1]) == 1  # more storage buys nothing


def test_broadcast_beats_cooperative_repair_which_beats_one_by_one():
    curves = schemes(4, 9, 2)
    names = ("broadcast", "cooperative", "one_by_one")
    assert [str(curves[name][0].published) for name in names] == ["9/28", "5/14", "3/8"]
    assert [str(curves[name][-1].published) for name in names] == ["9/32", "19/64", "3/10"]
    assert 2 * schemes(4, 6, 2)["rs_one_decoder"][0].published == Fraction(5, 4)


def generic(*arguments, **options):
    return msgspec.structs.replace(Code.at(*arguments, **options), construction="generic")


@pytest.mark.parametrize(("code", "order"), [(generic(2, 2), 223), (generic(2, 2, "mt", r=1), 1 << 13)])
def test_algorithm_1_makes_every_independent_choice_that_it_can(code, order):
    """Lines 5 and 21, checked by rank: a new packet leaves each span of B - 1 that its source is not within."""
    algebra = algebra_of(order)
    width = code.packets
    rng = random.Random(4)
    shards = dict(enumerate(start_coefficients(code, algebra)))
    lost = list(range(code.r))
    plan = plan_round(code, shards, lost, range(code.r, code.n), rng, algebra)
    known = algebra.rows(b"".join(shards[index] for index in range(code.r, code.n)), width)
    sent = [(shards[index], algebra.product(mix, shards[index], width)) for index, mix in plan.helpers.items()]
    received = b"".join(packets for _, packets in sent)
    for source, packets in [*sent, *((received, plan.coefficients[index]) for index in lost)]:
        for packet in algebra.rows(packets, width):
            for span in map(b"".join, combinations(known, width - 1)):
                if algebra.rank(span + packet, width) < width:
                    assert algebra.rank(span, width) < width - 1 or algebra.rank(span + source, width) < width
            known.append(packet)


def test_theorem_3_just_above_its_bound_no_draw_ever_fails():
    code = generic(2, 1)
    assert generic_subsets(code) == 5
    outcome = simulate(code, 100, "worst", algebra=algebra_of(7))
    assert (outcome.sound, outcome.draws, outcome.escalations) == (True, 100, 0)
    assert simulate(Code.at(3, 3), 30, algebra=algebra_of(7)).draws > 30  # chance does fail in a field so small
    with pytest.raises(CodecError, match="more than 5 elements"):
        simulate(code, 1, algebra=algebra_of(5))


@pytest.mark.parametrize("order", [9, 256, 257, 2**31 + 11])
def test_other_fields_compute_as_galois_does(order):
    import galois

    algebra = algebra_of(order)
    field = galois.GF(order)
    left = field.Random((3, 4), seed=1)
    right = field.Random((4, 5), seed=2)

    def packed(matrix):
        return algebra.pack(int(entry) for entry in matrix.flat)

    assert algebra.product(packed(left), packed(right), 5) == packed(np.add.reduce(left[:, :, None] * right, axis=1))
    assert algebra.reduce(packed(right), 5, 5)[0] == packed(right.row_reduce())


@pytest.mark.parametrize("failures", ["random", "mixed", "worst"])
@pytest.mark.parametrize("code", [Code.at(4, 7), Code.at(4, 7, "mt"), Code.at(4, 7, alpha=8, beta=2)], ids=repr)
def test_simulated_rounds(code, failures):
    outcome = simulate(code, 100, failures)
    assert (outcome.sound, outcome.rounds, outcome.escalations, outcome.readers_decoded) == (True, 100, 0, 330)
    if failures != "mixed":
        assert (outcome.published, outcome.delivered) == (1800, 3600)


def test_the_simulator_sees_what_an_unproved_round_breaks(monkeypatch):
    monkeypatch.setattr("planaria.codec.repair.keeps_floors", lambda *_: True)
    outcome = simulate(Code.at(3, 3), 30, algebra=algebra_of(7))
    assert outcome.undecodable_rounds > 0
    assert outcome.readers_decoded < outcome.readers
    assert not outcome.sound
