"""What the usual losses cost between sites, for groups of shards that lie on several.

Each newcomer is taken to stand on the site of the shard that it replaces, and every survivor to be up.
"""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Literal, NamedTuple, get_args

from .code import Code
from .site_costs import repair_cost

Loss = Literal["one shard", "two shards on one site", "two shards on two sites", "a whole site"]

_Case = tuple[tuple[int, int], ...]  # for each site, how many shards it has and how many of them it loses


class LossCost(NamedTuple):
    """Shares of an object. All are None if some such loss leaves too few shards for any repair."""

    loss: Loss
    worst: Fraction | None
    reed_solomon_least: Fraction | None
    reed_solomon_worst: Fraction | None


def loss_costs(code: Code, groups: Iterable[Sequence[int]]) -> list[LossCost]:
    """Each group gives its number of shards on each site. A loss that no group can have is left out."""
    shapes = {tuple(sorted(filter(None, group), reverse=True)) for group in groups}
    costs = []
    for loss in get_args(Loss):
        cases = {case for shape in shapes for case in _cases(loss, shape)}
        if any(sum(held - lost for held, lost in case) < code.k for case in cases):
            costs.append(LossCost(loss, None, None, None))
        elif cases:
            repairs = [
                repair_cost(code, [held - lost for held, lost in case], [lost for _, lost in case]) for case in cases
            ]
            reed_solomon = [repair.reed_solomon for repair in repairs]
            worst = max(repair.planned for repair in repairs)
            costs.append(LossCost(loss, worst, min(reed_solomon), max(reed_solomon)))
    return costs


def _cases(loss: Loss, shape: Sequence[int]) -> Iterator[_Case]:
    """Sorted, so that cases which differ only in the order of their sites are equal."""
    for hit in combinations(range(len(shape)), 2 if loss == "two shards on two sites" else 1):
        count = {"two shards on one site": 2, "a whole site": shape[hit[0]]}.get(loss, 1)
        if count <= shape[hit[0]]:
            yield tuple(sorted(((held, count if site in hit else 0) for site, held in enumerate(shape)), reverse=True))
