"""What a repair sends between sites: by this code's plan, by Reed-Solomon, and at the very least."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import count, product

from .code import Code, round_size
from .errors import CodecError
from .network import Helper, Newcomer, RepairSites
from .network_choice import planned_packets
from .shares import broadcast_needs


@dataclass(frozen=True)
class RepairCost:
    """Each figure is a share of the object."""

    code: Code
    sites: RepairSites

    @cached_property
    def planned(self) -> Fraction:
        if self.code.construction == "generic":
            return Fraction(_plain_packets(self.code, self.sites), self.code.packets)
        return Fraction(planned_packets(self.code, self.sites), self.code.packets)

    @cached_property
    def reed_solomon(self) -> Fraction:
        return reed_solomon_between_sites(self.code.k, self.sites)

    @cached_property
    def limit(self) -> Fraction:
        """The cut-set bound. No repair with shards of this size sends less, and it cannot always be reached."""
        return _cut_set_packets(self.code, self.sites) / self.code.packets


def repair_cost(code: Code, survivors: Sequence[int], newcomers: Sequence[int]) -> RepairCost:
    """Both give a count for each site. Every site is taken to have a broker, and a node that can relay."""
    if sum(survivors) < code.k or not 0 < sum(newcomers) <= code.n - sum(survivors):
        raise CodecError(f"{code} cannot regenerate {sum(newcomers)} shards from {sum(survivors)}.")
    shards = count()
    names = [str(number) for number in range(len(survivors))]
    helpers = [Helper(next(shards), site) for site, held in zip(names, survivors, strict=True) for _ in range(held)]
    targets = [site for site, lost in zip(names, newcomers, strict=True) for _ in range(lost)]
    nodes = [Newcomer(node, site, (next(shards),)) for node, site in enumerate(targets)]
    return RepairCost(code, RepairSites(tuple(helpers), tuple(nodes), relay_sites=frozenset(names)))


def reed_solomon_between_sites(k: int, sites: RepairSites) -> Fraction:
    """The least with whole shards, as a share of the object.

    The best site fetches the shards that it lacks of k, and decodes. Every other site with newcomers gets their
    shards, or those that it lacks of k if they are fewer.
    """
    held = Counter(helper.site for helper in sites.helpers)
    lacking = {site: max(0, k - held[site]) for site in sites.sites}
    received = {site: min(len(sites.only(site).lost), lacking[site]) for site in sites.sites}
    to_decode = min(lacking[site] - received[site] for site in sites.sites)
    return Fraction(sum(received.values()) + to_decode, k) if sites.newcomers else Fraction(0)


def _plain_packets(code: Code, sites: RepairSites) -> int:
    """One broadcast on the site with the most newcomers, for which that site's helpers are asked first."""
    site = sites.site_with_most_newcomers
    shares = round_size(code, len(sites.lost), len(sites.helpers))
    deliveries = sum(newcomer.site != site for newcomer in sites.newcomers)
    return sum(shares) * deliveries + sum(shares[len(sites.helpers_on(site)) :])


def _cut_set_packets(code: Code, sites: RepairSites) -> Fraction:
    """The least flow between sites such that every set of sites receives what its newcomers need.

    Sites with the same counts are interchangeable, so the linear program has a variable for each two kinds of site.
    """
    import highspy  # it takes longer to load than most commands take to run

    kinds = Counter((len(sites.helpers_on(site)), len(sites.only(site).lost)) for site in sites.sites)
    pairs = list(product(kinds, kinds))
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.silent()
    flows = {(source, target): solver.addVariable(lb=0) for source, target in pairs}
    for numbers in product(*(range(total + 1) for total in kinds.values())):
        inside = dict(zip(kinds, numbers, strict=True))
        held = sum(shards * number for (shards, _), number in inside.items())
        lost = sum(shards * number for (_, shards), number in inside.items())
        if lost and held < code.k:
            inflow = solver.qsum(
                (kinds[source] - inside[source]) * inside[target] * flows[source, target] for source, target in pairs
            )
            solver.addConstr(inflow >= broadcast_needs(code, lost)[held])
    links = {(source, target): kinds[source] * (kinds[target] - (source == target)) for source, target in pairs}
    solver.minimize(solver.qsum(links[pair] * flows[pair] for pair in pairs))
    return Fraction(solver.getObjectiveValue()).limit_denominator(10_000)
