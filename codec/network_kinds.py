"""The kinds of network that can repair a set of shards. Each function gives the cheapest of its kind.

    broadcast    All newcomers hear one hop. A remote site with several helpers sends mixes of all that it holds.
    hub          One site hears enough for every newcomer, and a relay there sends each other site its part.
    cooperation  Each newcomer hears its own packets from the helpers, and a few from each other newcomer.

Where the new shards are given, as under Reed-Solomon, k helpers take part. A site then sends its partial sum of each
new shard, or its own shards if those are fewer.

With `decode`, the first listeners hear k whole shards, and can check what they decode.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .code import Code
from .network import Helper, HelperStream, Hop, Network, RelayStream, RepairSites, Site, Stream
from .shares import Group, broadcast_needs, cooperative_needs, least_shares


class _Senders(NamedTuple):
    """One helper, or the helpers of a site that mixes."""

    helpers: list[Helper]
    price: int


def broadcast(code: Code, sites: RepairSites, site: Site, *, decode: bool) -> Network:
    """Through the broker that serves `site`."""
    deliveries = sum(newcomer.site != sites.broker_site(site) for newcomer in sites.newcomers)
    hops: list[Hop] = []
    streams = _streams_to(site, code, sites, hops, deliveries, decode=decode)
    return Network((*hops, Hop(site, streams, sites.newcomers)))


def hub(code: Code, sites: RepairSites, site: Site, *, decode: bool) -> Network:
    """`site` must be able to mix. With `decode`, this costs what Reed-Solomon does if it decodes there."""
    hops: list[Hop] = []
    streams = _streams_to(site, code, sites, hops, deliveries=0, decode=decode)
    hub_hop = len(hops)
    hops.append(Hop(site, streams, sites.only(site).newcomers))
    for other in sites.newcomer_sites:
        if other == site:
            continue
        part = sites.only(other)
        local = sites.helpers_on(other)[: code.k]
        sent = part.lost
        local_streams: list[Stream] = []
        if decode and sites.broker_site(other) == other and code.k - len(local) < len(sent):
            sent = sent[: code.k - len(local)]  # with the site's own shards, these determine the rest
            local_streams = [HelperStream(other, code.alpha, helper.shard) for helper in local]
        relayed = [RelayStream(site, code.alpha * len(sent), hub_hop, makes=sent)] if sent else []
        hops.append(Hop(other, (*local_streams, *relayed), part.newcomers))
    if not hops[hub_hop].newcomers and not Network(tuple(hops)).relays_of(hub_hop):
        del hops[hub_hop]  # every site has k shards of its own
    return Network(tuple(hops))


def cooperation(code: Code, sites: RepairSites, exchanged: int) -> Network:
    """At minimum storage, for newcomers of one shard each, each on a site of its own that can mix."""
    newcomers = sites.newcomers
    senders = _senders(sites, broker_site=None, deliveries=0)
    shares = least_shares(_groups(senders), cooperative_needs(code, len(newcomers), exchanged), code.alpha)
    hops: list[Hop] = []
    streams = _streams(code, senders, shares, hops, uses=len(newcomers))
    first = len(hops)
    for newcomer in newcomers:
        from_others = tuple(
            RelayStream(other.site, exchanged, first + position)
            for position, other in enumerate(newcomers)
            if other != newcomer
        )
        hops.append(Hop(newcomer.site, streams, (newcomer,), from_others))
    return Network(tuple(hops))


def _streams_to(
    site: Site, code: Code, sites: RepairSites, hops: list[Hop], deliveries: int, *, decode: bool
) -> tuple[Stream, ...]:
    """Enough for all the lost shards. Adds to `hops` those in which remote sites gather."""
    broker_site = sites.broker_site(site)
    if decode:
        nearest = sorted(sites.helpers, key=lambda helper: helper.site != broker_site)[: code.k]
        return tuple(HelperStream(helper.site, code.alpha, helper.shard) for helper in nearest)
    senders = _senders(sites, broker_site, deliveries)
    if code.exact or sites.is_fixed:
        senders = _cheapest_k(senders, code.k, len(sites.lost))
        shares = [code.alpha * min(len(sites.lost), len(group.helpers)) for group in senders]
    else:
        shares = least_shares(_groups(senders), broadcast_needs(code, len(sites.lost)), code.alpha)
    return _streams(code, senders, shares, hops, uses=1)


def _senders(sites: RepairSites, broker_site: Site | None, deliveries: int) -> list[_Senders]:
    senders = []
    mixing: dict[Site, _Senders] = {}
    for helper in sites.helpers:
        if helper.site in mixing:
            mixing[helper.site].helpers.append(helper)
            continue
        price = deliveries + (helper.site != broker_site)
        senders.append(_Senders([helper], price))
        if price and sites.can_mix(helper.site):
            mixing[helper.site] = senders[-1]
    return senders


def _groups(senders: Sequence[_Senders]) -> list[Group]:
    return [Group(len(group.helpers), group.price) for group in senders]


def _cheapest_k(senders: Sequence[_Senders], k: int, lost: int) -> list[_Senders]:
    def price_per_shard(group: _Senders) -> float:
        return group.price * min(1, lost / len(group.helpers))

    chosen = []
    lacking = k
    for group in sorted(senders, key=price_per_shard):
        if lacking:
            chosen.append(_Senders(group.helpers[:lacking], group.price))
            lacking -= len(chosen[-1].helpers)
    return chosen


def _streams(
    code: Code, senders: Sequence[_Senders], shares: Sequence[int], hops: list[Hop], uses: int
) -> tuple[Stream, ...]:
    """The streams will be in `uses` hops, with other mixes in each."""
    streams: list[Stream] = []
    for (helpers, _), share in zip(senders, shares, strict=True):
        if not share:
            continue
        site = helpers[0].site
        if len(helpers) == 1 or share == code.alpha * len(helpers):
            streams += [HelperStream(site, share // len(helpers), helper.shard) for helper in helpers]
            continue
        gathered = min(code.alpha, uses * share)
        streams.append(RelayStream(site, share, len(hops)))
        hops.append(Hop(site, tuple(HelperStream(site, gathered, helper.shard) for helper in helpers)))
    return tuple(streams)
