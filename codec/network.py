"""A round as a linear network: who sends how many packets of each stripe to whom. It has no coefficients yet.

A network is a list of hops. A hop is one broadcast, through the broker that serves one site. Its streams come from
helpers, which mix their shards, and from relays, which mix what they hear in another hop. Its listeners are newcomers
and relays. The paper's round is the network of one hop.

Invariants:
- A relay hears the `streams` of a hop, never its `exchanged` ones.
- A relay in `streams` listens to an earlier hop. So no packet depends on itself.
- Each newcomer listens to exactly one hop.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

Site = str
StreamKey = tuple[int, int]  # a hop's number, and a stream's position in it


class Helper(NamedTuple):
    shard: int
    site: Site


class Newcomer(NamedTuple):
    """One node. Two of them may make copies of the same shard, but only on one site."""

    node: int  # the caller's number for it
    site: Site
    shards: tuple[int, ...]


@dataclass(frozen=True)
class RepairSites:
    """Where the parties of a repair stand, and what each site offers."""

    helpers: tuple[Helper, ...]  # the preferred first
    newcomers: tuple[Newcomer, ...]
    relay_sites: frozenset[Site]  # those with a node that can relay
    # Each site that has no broker of its own, and the site of the broker that serves it, if that is known.
    distant_brokers: tuple[tuple[Site, Site | None], ...] = ()
    is_fixed: bool = False  # the new shards' coefficients are given, so a single round must make exactly those

    @cached_property
    def lost(self) -> tuple[int, ...]:
        return tuple(sorted({shard for newcomer in self.newcomers for shard in newcomer.shards}))

    @cached_property
    def newcomer_sites(self) -> tuple[Site, ...]:
        return tuple(dict.fromkeys(newcomer.site for newcomer in self.newcomers))

    @cached_property
    def sites(self) -> tuple[Site, ...]:
        return tuple(dict.fromkeys((*self.newcomer_sites, *(helper.site for helper in self.helpers))))

    @property
    def spans_sites(self) -> bool:
        return len(self.sites) > 1

    @property
    def site_with_most_newcomers(self) -> Site:
        return max(self.newcomer_sites, key=lambda site: len(self.only(site).newcomers))

    def broker_site(self, site: Site) -> Site | None:
        return dict(self.distant_brokers).get(site, site)

    def can_mix(self, site: Site) -> bool:
        return site in self.relay_sites and self.broker_site(site) == site

    def helpers_on(self, site: Site) -> list[Helper]:
        return [helper for helper in self.helpers if helper.site == site]

    def only(self, site: Site) -> "RepairSites":
        """The repair of one site's shards."""
        return replace(self, newcomers=tuple(newcomer for newcomer in self.newcomers if newcomer.site == site))

    def after(self, repaired: tuple[int, ...]) -> "RepairSites":
        """What is left to repair once these shards have been regenerated, and can help."""
        site_by_shard = {shard: newcomer.site for newcomer in self.newcomers for shard in newcomer.shards}
        return replace(
            self,
            helpers=(*self.helpers, *(Helper(shard, site_by_shard[shard]) for shard in repaired)),
            newcomers=tuple(newcomer for newcomer in self.newcomers if newcomer.shards[0] not in repaired),
        )


@dataclass(frozen=True)
class HelperStream:
    site: Site
    packets: int
    shard: int


@dataclass(frozen=True)
class RelayStream:
    site: Site
    packets: int
    hop: int  # the one that it listens to
    makes: tuple[int, ...] = ()  # if any, the new shards that it sends, where their coefficients are given


Stream = HelperStream | RelayStream


@dataclass(frozen=True)
class Hop:
    site: Site
    streams: tuple[Stream, ...]
    newcomers: tuple[Newcomer, ...] = ()
    exchanged: tuple[RelayStream, ...] = ()  # from the sites of cooperating newcomers

    @property
    def all_streams(self) -> tuple[Stream, ...]:
        return self.streams + self.exchanged


@dataclass(frozen=True)
class Network:
    hops: tuple[Hop, ...]

    @cached_property
    def lost(self) -> tuple[int, ...]:
        """The shards that it regenerates."""
        return tuple(sorted({shard for hop in self.hops for newcomer in hop.newcomers for shard in newcomer.shards}))

    @cached_property
    def helpers(self) -> tuple[int, ...]:
        """The shards that it reads."""
        shards = (stream.shard for _, _, stream in self.numbered() if isinstance(stream, HelperStream))
        return tuple(dict.fromkeys(shards))

    @property
    def packets_sent(self) -> int:
        """Of each stripe, by all senders together."""
        return sum(stream.packets for _, _, stream in self.numbered())

    @property
    def mixes_on_the_way(self) -> bool:
        """Whether some relay sends anything but finished shards."""
        return any(isinstance(stream, RelayStream) and not stream.makes for _, _, stream in self.numbered())

    def numbered(self) -> Iterator[tuple[int, int, Stream]]:
        """Every stream, after its hop's number and its position in that hop."""
        for number, hop in enumerate(self.hops):
            for position, stream in enumerate(hop.all_streams):
                yield number, position, stream

    def relays_of(self, number: int) -> list[StreamKey]:
        """The streams that are made from what this hop carries."""
        return [
            (target, position)
            for target, position, stream in self.numbered()
            if isinstance(stream, RelayStream) and stream.hop == number
        ]

    def decodes(self, number: int, k: int, alpha: int) -> bool:
        """Whether a hop carries k whole shards, so that its listeners can check each stripe against its digest."""
        streams = self.hops[number].all_streams
        return len(streams) == k and all(
            isinstance(stream, HelperStream) and stream.packets == alpha for stream in streams
        )

    def packets_between_sites(self, sites: RepairSites) -> int:
        """Of each stripe. A broker sends every listener a copy. Relays listen on the broker's own site."""
        total = 0
        for hop in self.hops:
            broker_site = sites.broker_site(hop.site)
            deliveries = sum(newcomer.site != broker_site for newcomer in hop.newcomers)
            total += sum(stream.packets * (deliveries + (stream.site != broker_site)) for stream in hop.all_streams)
        return total
