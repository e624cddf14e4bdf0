"""Plans a round of broadcast repair on coefficients alone, and proves it before any data moves.

The round is that of Hu, Sung and Chan, "Capacity of Wireless Distributed Storage Systems with Broadcast Repair",
section II: each helper broadcasts beta mixes of its packets, and each newcomer keeps alpha mixes of all that it hears.
"""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from .algebra import TOWER, Algebra
from .code import Code, floors_to_prove, round_size
from .coding import check_coefficients, start_coefficients
from .errors import CodecError, Undecodable

# At the limit on subsets one draw in four fails, and so many in a row once in 2^64 rounds.
DRAWS_BEFORE_ESCALATING = 32
GENERIC_TRIES = 4

Mixes = tuple[dict[int, bytes], dict[int, bytes]]  # the helpers', and the newcomers'


@dataclass(frozen=True)
class RoundPlan:
    """Who mixes what. All three mappings go by shard index."""

    helpers: dict[int, bytes]  # a row of alpha for each packet that it sends, in the order of broadcast
    newcomers: dict[int, bytes]  # alpha x packets_sent, over the helpers' packets in that order
    coefficients: dict[int, bytes]  # of the regenerated shards
    beta: int  # the most that a helper sends; some may send one fewer
    packets_sent: int  # by all helpers together, for each stripe
    draws: int
    escalated: bool  # draws kept failing, so the round sends more than the least


def plan_round(
    code: Code,
    shards: Mapping[int, bytes],
    lost: Sequence[int],
    helpers: Sequence[int],
    rng: random.Random,
    algebra: Algebra = TOWER,
) -> RoundPlan:
    """A proved round that regenerates `lost` with the least traffic.

    `shards` has the coefficients of every shard that is committed or may return. `helpers` are those that can help,
    the preferred first; the plan uses as many as lower the traffic. Afterwards every k shards that include a newcomer
    have full rank, and smaller sets keep the ranks that later rounds need.
    """
    kept = {index: matrix for index, matrix in shards.items() if index not in lost}
    check_round(code, kept, lost, helpers, algebra)
    least = round_size(code, len(lost), len(helpers))
    draws = 0
    for sizes, floors in _attempts(code, least):
        shares = dict(zip(helpers, sizes, strict=False))
        for sent, keeps in _draws(code, kept, shares, lost, rng, algebra):
            draws += 1
            heard = b"".join(algebra.product(mix, kept[index], code.packets) for index, mix in sent.items())
            fresh = {index: algebra.product(mix, heard, code.packets) for index, mix in keeps.items()}
            if keeps_floors(code, fresh, kept, floors, algebra):
                return RoundPlan(
                    helpers=sent,
                    newcomers=keeps,
                    coefficients=fresh,
                    beta=max(sizes),
                    packets_sent=sum(sizes),
                    draws=draws,
                    escalated=sizes != least,
                )
    raise Undecodable(
        f"No round regenerates shards {sorted(lost)} of {code} from shards {sorted(kept)}, even from whole shards: "
        f"some {code.k} of those do not determine the data. Count the doubtful ones as lost too."
    )


def proved(code: Code, shards: Mapping[int, bytes]) -> bool:
    """Whether every k of these shards determine the data. Fewer than k must be fit to belong to such a set."""
    matrix_bytes = 2 * code.alpha * code.packets
    if any(not 0 <= index < code.n or len(matrix) != matrix_bytes for index, matrix in shards.items()):
        return False
    size = min(code.k, len(shards))
    rank = code.packets - (code.k - size) * code.alpha
    return not shards or keeps_floors(code, shards, {}, [(size, rank)], TOWER)


def keeps_floors(
    code: Code, fresh: Mapping[int, bytes], kept: Mapping[int, bytes], floors: list[tuple[int, int]], algebra: Algebra
) -> bool:
    """Whether every set that includes a fresh shard reaches its floor."""
    start = start_coefficients(code, algebra)
    shards = {**fresh, **kept}
    if all(matrix == start[index] for index, matrix in shards.items()):
        return True  # by Cauchy's determinant
    if code.exact:
        return False  # these codes have no other shards, and too many subsets to walk
    stacked = b"".join(shards.values())
    return all(
        algebra.subsets_reach(stacked, code.alpha, code.packets, size, max(rank, 0), len(fresh))
        for size, rank in floors
    )


def _attempts(code: Code, least: list[int]) -> Iterator[tuple[list[int], list[tuple[int, int]]]]:
    """(each helper's packets, floors), ever more costly, up to k whole shards, from which any shard can be made."""
    floors = floors_to_prove(code)
    whole = [code.alpha] * code.k
    yield least, floors
    for beta in range(min(least) + 1, code.alpha):
        if len(least) * beta < sum(whole):
            yield [beta] * len(least), floors
    if least != whole:
        yield whole, floors
    if len(floors) > 1:
        # Shards adopted from different histories may lie below a lower floor, and no newcomer can make up for that.
        yield whole, floors[-1:]


def _draws(
    code: Code,
    kept: Mapping[int, bytes],
    shares: dict[int, int],
    lost: Sequence[int],
    rng: random.Random,
    algebra: Algebra,
) -> Iterator[Mixes]:
    if code.construction == "generic":
        from .generic import assign  # it needs NumPy, which other codes never load

        # Within the bound of Theorem 3 the first try passes; a round larger than the code's own may lie beyond it.
        yield from filter(None, (assign(code, kept, shares, lost, rng, algebra) for _ in range(GENERIC_TRIES)))
        return
    heard = sum(shares.values())
    whole = dict.fromkeys(shares, algebra.identity(code.alpha)) if heard == len(shares) * code.alpha else None
    if whole:
        # The newcomers hear the whole stripe, so they can make the original shards again, which read fastest.
        start = start_coefficients(code, algebra)
        exact = algebra.express(b"".join(start[i] for i in lost), b"".join(kept[i] for i in shares), code.packets)
        if exact is not None:
            yield whole, dict(zip(lost, algebra.rows(exact, code.alpha * heard), strict=True))
    if code.exact:
        return
    for _ in range(DRAWS_BEFORE_ESCALATING):
        sent = whole or {index: algebra.draw(rng, share * code.alpha) for index, share in shares.items()}
        yield sent, {index: algebra.draw(rng, code.alpha * heard) for index in lost}


def check_round(
    code: Code, kept: Mapping[int, bytes], lost: Sequence[int], helpers: Sequence[int], algebra: Algebra
) -> None:
    check_coefficients(code, list(kept.values()), algebra)
    if unknown := [index for index in (*kept, *lost) if not 0 <= index < code.n]:
        raise CodecError(f"{code} has shards 0 to {code.n - 1}, and none called {unknown[0]}.")
    if not lost or len(set(lost)) < len(lost):
        raise CodecError(f"A round regenerates one or more distinct shards, not {list(lost)}.")
    if len(set(helpers)) < len(helpers) or not set(helpers) <= kept.keys():
        raise CodecError(f"Helpers must be distinct shards among the surviving {sorted(kept)}, not {list(helpers)}.")
    if len(helpers) < code.k:
        raise Undecodable(f"A round of {code} needs {code.k} helpers, and has {len(helpers)}.")
