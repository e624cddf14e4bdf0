"""The running totals of what repair and rebalancing have sent."""

from fractions import Fraction
from typing import NamedTuple

from msgspec import field

from ...codec.code import Code, reed_solomon_fraction
from ...codec.network import RepairSites
from ...codec.site_costs import reed_solomon_between_sites
from ...protocol.messages.operator_api import SiteTraffic, Traffic
from ..catalog import state_records
from ..catalog.transaction import Transaction

STATE = "traffic"


class TrafficTotals(Traffic):
    """Of one job, or of the cluster's whole life. A stored format."""

    rounds: int = 0
    escalations: int = 0
    sites: dict[str, SiteTraffic] = field(default_factory=dict)

    def add_between_sites(self, source: str | None, target: str | None, size_bytes: int) -> None:
        """Count bytes that may have crossed a site's border. None is a broker that stands at no site."""
        if source == target:
            return
        if source:
            self.sites.setdefault(source, SiteTraffic()).out_bytes += size_bytes
        if target:
            self.sites.setdefault(target, SiteTraffic()).in_bytes += size_bytes

    def add_round_traffic(self, source: str | None, target: str | None, size_bytes: int) -> None:
        """To a broker, or from one."""
        self.add_between_sites(source, target, size_bytes)
        if source != target:
            self.cross_site_bytes += size_bytes

    def add(self, other: "TrafficTotals") -> None:
        for name in (*Traffic.__struct_fields__, "rounds", "escalations"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        for site, traffic in other.sites.items():
            self.add_between_sites(site, None, traffic.out_bytes)
            self.add_between_sites(None, site, traffic.in_bytes)

    def add_to_catalog(self, txn: Transaction) -> None:
        totals = state_records.load(txn, STATE, TrafficTotals)
        totals.add(self)
        state_records.save(txn, STATE, totals)


class ReedSolomonShare(NamedTuple):
    """Of the data."""

    total: Fraction
    between_sites: Fraction


def reed_solomon_share(code: Code, sites: RepairSites, regenerated: tuple[int, ...]) -> ReedSolomonShare:
    """What to set against a round that regenerates these of the lost shards.

    Reed-Solomon does best with all the losses at once. So what later rounds will be compared with is taken off, and
    the shares of a repair's rounds add up to that best.
    """

    def cost(left: RepairSites) -> ReedSolomonShare:
        total = reed_solomon_fraction(code, len(left.lost)) if left.lost else Fraction(0)
        return ReedSolomonShare(total, reed_solomon_between_sites(code.k, left))

    now = cost(sites)
    later = cost(sites.after(regenerated))
    return ReedSolomonShare(now.total - later.total, now.between_sites - later.between_sites)
