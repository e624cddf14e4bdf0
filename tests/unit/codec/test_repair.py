"""Planning repair rounds: the rank check, escalation, and real bytes through many rounds."""

import random
from itertools import combinations

import numpy as np
import pytest
from planaria.codec import Code, CodecError, Undecodable, repair
from planaria.codec.algebra import TOWER
from planaria.codec.code import rank_floors
from planaria.codec.coding import start_coefficients
from planaria.codec.numpy_algebra import tower
from planaria.codec.repair import plan_round, proved
from support.stripe import Stripe, check_a_thousand_rounds


class ZerosFirst(random.Random):
    """Its first so many draws are all zeros."""

    def __init__(self, bad):
        super().__init__(0)
        self.bad = bad

    def randbytes(self, count):
        self.bad -= 1
        return bytes(count) if self.bad >= 0 else super().randbytes(count)


@pytest.mark.parametrize(("k", "m"), [(2, 2), (4, 2), (4, 4), (6, 3)])
def test_a_thousand_rounds_with_mixed_losses(k, m):
    """integration/kernel/test_wide_code.py does the same at 8+4."""
    check_a_thousand_rounds(k, m)


@pytest.mark.parametrize(
    "code",
    [
        Code.at(4, 4),
        Code.at(4, 4, d=5, r=1),
        Code.at(3, 4, "mt"),
        Code.at(4, 5, "mt", r=3),
        Code.at(4, 4, "mt", r=1),
        Code.at(4, 7, alpha=8, beta=2),
        Code.at(1, 3),
        Code.at(4, 3, "rs"),
    ],
    ids=repr,
)
def test_any_number_of_losses_and_helpers_keeps_every_floor(code):
    stripe = Stripe(code)
    for _ in range(60):
        order = stripe.rng.sample(range(code.n), code.n)
        count = stripe.rng.randint(1, code.m)
        lost = order[:count]
        helpers = order[count:][: stripe.rng.randint(code.k, code.n)]
        plan = stripe.repair(lost, helpers)
        assert not plan.escalated
        assert list(plan.helpers) == helpers[: len(plan.helpers)]
        assert plan.packets_sent <= code.k * code.alpha
        for size, floor in enumerate(rank_floors(code)):
            for chosen in combinations(stripe.shards.values(), size):
                assert TOWER.rank(b"".join(chosen), code.packets) >= floor
    assert stripe.decodes()


def test_the_papers_opening_example_takes_four_packets():
    stripe = Stripe(Code.at(2, 2))
    assert stripe.repair([0, 1]).packets_sent == stripe.code.packets == 4
    assert stripe.decodes()


def test_a_singular_draw_is_rejected():
    stripe = Stripe(Code.at(4, 4))
    plan = stripe.repair([0, 5], rng=ZerosFirst(1))  # one helper of six sends nothing
    assert (plan.draws, plan.escalated, plan.packets_sent) == (2, False, 12)
    assert stripe.decodes()


@pytest.mark.parametrize(("levels", "beta", "sent"), [(1, 2, 14), (2, 4, 16)])
def test_draws_that_keep_failing_escalate_up_to_whole_shards(levels, beta, sent):
    stripe = Stripe(Code.at(4, 4))
    plan = stripe.repair([3], rng=ZerosFirst(levels * repair.DRAWS_BEFORE_ESCALATING * 8))  # 7 helpers and a newcomer
    assert (plan.escalated, plan.beta, plan.packets_sent) == (True, beta, sent)
    assert stripe.decodes()


def test_an_absent_shard_is_part_of_the_proof():
    code = Code.at(4, 4)
    helpers = [1, 2, 3, 4, 5, 6]
    shards = dict(enumerate(start_coefficients(code)))
    first = plan_round(code, shards, [0], helpers, random.Random(1))
    shards[7] = first.coefficients[0]  # the same draw would now duplicate the absent shard
    again = plan_round(code, shards, [0], helpers, random.Random(1))
    assert again.draws == first.draws + 1
    assert proved(code, shards | again.coefficients)


def test_full_rank_of_every_k_is_not_enough_away_from_minimum_storage():
    code = Code.at(4, 7, "mt")
    rng = random.Random(2)
    shards = {index: TOWER.draw(rng, code.alpha * code.packets) for index in range(code.n)}
    twin = shards[0][:64] + shards[1][64:]  # shares one packet with shard 0
    assert proved(code, shards | {1: twin})
    assert not repair.keeps_floors(code, {1: twin}, {0: shards[0]}, repair.floors_to_prove(code), TOWER)
    plan = plan_round(code, shards | {1: twin}, [9, 10], range(9), rng)
    assert plan.escalated
    assert proved(code, shards | {1: twin} | plan.coefficients)


def test_shards_without_a_newcomer_stay_missing():
    stripe = Stripe(Code.at(4, 4))
    del stripe.shards[0], stripe.shards[1]
    assert list(stripe.repair([2]).coefficients) == [2]
    assert stripe.decodes()
    stripe.repair([0, 1])
    assert len(stripe.shards) == 8
    assert stripe.decodes()


@pytest.mark.parametrize("code", [Code.at(40, 20, "rs"), Code.at(4, 4)], ids=repr)
def test_whole_shards_regenerate_the_original_ones(code):
    stripe = Stripe(code)
    blocks = dict(stripe.blocks)
    plan = stripe.repair([0, 2, 5, 7])
    assert (len(plan.helpers), plan.draws, stripe.blocks) == (code.k, 1, blocks)
    assert tuple(stripe.shards.values()) == start_coefficients(code)


@pytest.mark.parametrize("code", [Code.at(4, 4), Code.at(4, 4, "mt"), Code.at(100, 100, "rs")], ids=repr)
def test_proved(code):
    stripe = Stripe(code)
    stripe.repair([0, 1])
    shards = stripe.shards
    assert proved(code, shards)
    assert proved(code, {0: shards[0], 5: shards[5]})
    assert not proved(code, shards | {2: bytes(len(shards[2]))})
    assert not proved(code, shards | {2: shards[2][2:]})
    assert not proved(code, shards | {2: shards[0], 3: shards[0]})
    assert not proved(code, {code.n: shards[0]})


@pytest.mark.parametrize(
    ("lost", "helpers", "error"),
    [
        ([0], [1, 2, 3], Undecodable),
        ([], [1, 2, 3, 4], CodecError),
        ([0, 0], [1, 2, 3, 4], CodecError),
        ([8], [1, 2, 3, 4], CodecError),
        ([0], [0, 2, 3, 4], CodecError),
        ([0], [2, 2, 3, 4], CodecError),
    ],
)
def test_impossible_rounds_are_refused(lost, helpers, error):
    with pytest.raises(error):
        Stripe(Code.at(4, 4)).repair(lost, helpers)


def test_survivors_that_do_not_span_are_refused():
    stripe = Stripe(Code.at(2, 2))
    stripe.shards[1] = stripe.shards[0]
    with pytest.raises(Undecodable, match="even from whole shards"):
        stripe.repair([2, 3])


@pytest.mark.parametrize("code", [Code.at(2, 2, construction="generic"), Code.at(3, 2, "mt", construction="generic")])
def test_a_generic_code_carries_real_bytes_and_never_draws_twice(code):
    stripe = Stripe(code)
    for number in range(6):
        assert stripe.repair(stripe.rng.sample(range(code.n), 1 + number % 2)).draws == 1
    assert stripe.decodes()


def test_the_numpy_field_is_the_stored_one():
    assert tower().cauchy(range(250, 300), 9) == TOWER.cauchy(range(250, 300), 9)
    assert tower().multiply(np.array([0x100]), np.array([0x100])) == 0x120
