"""The table of what losses cost between sites."""

import random
from fractions import Fraction
from itertools import combinations

import pytest
from planaria.codec.code import Code
from planaria.codec.site_costs import repair_cost
from planaria.codec.site_losses import loss_costs


def table(code, *groups):
    return {cost.loss: tuple(cost[1:]) for cost in loss_costs(code, groups)}


def test_the_default_code_on_three_sites_and_on_eight():
    assert table(Code.at(4, 4), [3, 3, 2]) == {
        "one shard": (0.25, 0.5, 0.5),
        "two shards on one site": (0.5, 0.75, 0.75),
        "two shards on two sites": (0.5, 0.75, 0.75),
        "a whole site": (0.75, 0.75, 1),
    }
    assert table(Code.at(4, 4), [1] * 8) == {
        "one shard": (Fraction(7, 16), 1, 1),
        "two shards on two sites": (Fraction(7, 8), 1.25, 1.25),
        "a whole site": (Fraction(7, 16), 1, 1),
    }


def test_a_loss_that_one_group_cannot_survive_has_no_cost():
    assert table(Code.at(4, 2), [2, 2, 2], [3, 3])["a whole site"] == (None, None, None)


@pytest.mark.parametrize("seed", range(8))
def test_the_worst_case_is_that_of_all_pairs_of_shards(seed):
    rng = random.Random(seed)
    code = Code.at(rng.randint(2, 4), rng.randint(2, 3))
    site_of_shard = [0, 1, *(rng.randrange(4) for _ in range(code.n - 2))]
    held = [site_of_shard.count(site) for site in range(4)]
    planned = []
    for pair in combinations(site_of_shard, 2):
        lost = [pair.count(site) for site in range(4)]
        planned.append(repair_cost(code, [count - gone for count, gone in zip(held, lost, strict=True)], lost).planned)
    assert max(costs[0] for loss, costs in table(code, held).items() if loss.startswith("two")) == max(planned)
