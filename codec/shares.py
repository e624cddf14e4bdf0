"""How many packets each group of helpers must send, so that a round can keep the rank floors.

A group is one helper, or the helpers of a site behind one relay. Take any groups that hold w shards between them. A
reader may have those shards already, so the other groups must send at least `needs[w]`. Nothing more is required: by
Rado's theorem, random mixes then reach every floor. docs/codes.md has the argument.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from .code import Code, rank_floors

# Only codes of some 16 shards or more, on sites of many sizes, get this far. The best so far is then taken.
_MOST_TRIALS = 50_000


class Group(NamedTuple):
    shards: int
    price: int  # how often each of its packets crosses between sites


def broadcast_needs(code: Code, lost: int) -> tuple[int, ...]:
    """For newcomers that all hear the same. At minimum storage, entry w is alpha * min(lost, k - w)."""
    floors = rank_floors(code)
    lifts = [floors[min(known + lost, code.k)] - floors[known] for known in range(code.k)]
    return tuple(max(lifts[known:]) for known in range(code.k))


def cooperative_needs(code: Code, lost: int, exchanged: int) -> tuple[int, ...]:
    """For each of `lost` newcomers at minimum storage, if each also sends each other one `exchanged` packets.

    A reader with x of the newcomers gets what those heard from the helpers, and what the others passed on to them.
    """

    def suffices(heard: int, known: int) -> bool:
        return all(
            x * heard + (lost - x) * min(heard, x * exchanged) >= code.alpha * min(x, code.k - known)
            for x in range(1, lost + 1)
        )

    def need(known: int) -> int:
        return bisect_left(range(code.alpha + 1), True, key=lambda heard: suffices(heard, known))

    return tuple(map(need, range(code.k)))


def least_shares(groups: Sequence[Group], needs: tuple[int, ...], alpha: int) -> list[int]:
    """Each group's packets, at the least total price. The groups must hold k shards, which is the length of `needs`.

    Groups of one size and price get even shares, which is never worse; the earlier ones get the odd packets.
    """
    kinds = sorted(set(groups), key=lambda group: (group.price, -group.shards))
    counts = tuple((kind, groups.count(kind)) for kind in kinds)
    totals = _least_totals(counts, needs, alpha)
    shares = {kind: _even(total, count) for (kind, count), total in zip(counts, totals, strict=True)}
    return [next(shares[group]) for group in groups]


def _even(total: int, count: int) -> Iterator[int]:
    share, odd = divmod(total, count)
    return iter([share + 1] * odd + [share] * (count - odd))


@lru_cache(maxsize=4096)
def _least_totals(counts: tuple[tuple[Group, int], ...], needs: tuple[int, ...], alpha: int) -> tuple[int, ...]:
    return _Search(counts, needs, alpha).run()


class _Search:
    """Branch and bound over the total that each kind of group sends. Free kinds come first."""

    def __init__(self, counts: Sequence[tuple[Group, int]], needs: Sequence[int], alpha: int) -> None:
        self._counts = counts
        self._needs = needs
        self._most = [count * min(alpha * kind.shards, needs[0]) for kind, count in counts]
        self._best = list(self._most)
        self._trials = 0

    def run(self) -> tuple[int, ...]:
        free = sum(kind.price == 0 for kind, _ in self._counts)
        self._branch(self._most[:free])
        for position in range(free):  # within a site too, send no more than is needed
            self._best[position] = self._least(self._best[:position], self._best[position + 1 :])
        return tuple(self._best)

    def _branch(self, chosen: list[int]) -> None:
        position = len(chosen)
        if position == len(self._counts):
            if self._price(chosen) < self._price(self._best):
                self._best = chosen
            return
        for total in range(self._least(chosen, self._most[position + 1 :]), self._most[position] + 1):
            if self._lower_bound([*chosen, total]) >= self._price(self._best) or self._trials > _MOST_TRIALS:
                return
            self._branch([*chosen, total])

    def _price(self, totals: Sequence[int]) -> int:
        return sum(total * kind.price for total, (kind, _) in zip(totals, self._counts, strict=False))

    def _lower_bound(self, chosen: Sequence[int]) -> int:
        """It never falls as the last total grows, since the kinds are in the order of their prices."""
        free_shards = sum(kind.shards * count for kind, count in self._counts if kind.price == 0)
        needed = self._needs[free_shards] if free_shards < len(self._needs) else 0
        paid = sum(total for total, (kind, _) in zip(chosen, self._counts, strict=False) if kind.price)
        last_kind, _ = self._counts[len(chosen) - 1]
        return self._price(chosen) + max(0, needed - paid) * last_kind.price

    def _least(self, before: Sequence[int], after: Sequence[int]) -> int:
        """The least total of the kind between these."""
        totals = range(self._most[len(before)] + 1)
        return bisect_left(totals, True, key=lambda total: self._suffices([*before, total, *after]))

    def _suffices(self, totals: Sequence[int]) -> bool:
        self._trials += 1
        k = len(self._needs)
        wasted = [0] * k  # entry w is the most that groups with up to w shards between them send
        for total, (kind, count) in zip(totals, self._counts, strict=True):
            largest_shares = list(_even(total, count))[: (k - 1) // kind.shards]
            for share in largest_shares:
                for known in range(k - 1, kind.shards - 1, -1):
                    wasted[known] = max(wasted[known], wasted[known - kind.shards] + share)
        sent = sum(totals)
        return all(sent - wasted[known] >= self._needs[known] for known in range(k))
