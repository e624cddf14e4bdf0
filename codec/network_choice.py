"""Chooses the network that sends the least between sites. It looks at counts alone, never at coefficients.

Invariants:
- A network may repair one site's shards only, if the rest is cheaper once those can help. The choice for that rest
  then costs no more than was counted on here.
- With only k helpers, some listener decodes each stripe and checks its digest. No audit could expose a bad helper.
- At minimum storage, if every site can mix, the total is never above Reed-Solomon's with the nearest shards: a hub that
  decodes on the best site is always among the candidates.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

from . import network_kinds
from .code import Code
from .network import Network, RepairSites, Site

_MOST_SITES_IN_EVERY_ORDER = 4  # With newcomers on more sites, the one with the most survivors goes first.

_Builder = Callable[[RepairSites], Network]


class _Choice(NamedTuple):
    packets: int  # of each stripe, between sites, in this round and those that must follow
    sites: RepairSites  # with the newcomers of this round
    build: _Builder


def choose_network(code: Code, sites: RepairSites, *, decode: bool = False) -> Network:
    """The next round. Of the helpers on other sites than the newcomers', it uses as few as it can."""
    _, part, build = _cheapest(code, sites, decode)
    network = build(part)
    packets = network.packets_between_sites(part)
    for helper in reversed(sites.helpers):
        if helper.site in part.newcomer_sites or len(part.helpers) == code.k:
            continue
        fewer = replace(part, helpers=tuple(other for other in part.helpers if other != helper))
        smaller = build(fewer)
        if smaller.packets_between_sites(fewer) <= packets:
            part = fewer
            network = smaller
    return network


def planned_packets(code: Code, sites: RepairSites) -> int:
    """Of each stripe, what all the rounds of this repair send between sites."""
    return _cheapest(code, sites, False).packets


@lru_cache(maxsize=4096)
def _cheapest(code: Code, sites: RepairSites, decode: bool) -> _Choice:
    """Among equals the simplest, and one round rather than several."""
    must_decode = decode or len(sites.helpers) == code.k
    choices = [
        _Choice(build(sites).packets_between_sites(sites), sites, build)
        for build in _builders(code, sites, must_decode=must_decode)
    ]
    for site in _first_sites(sites):
        first = _cheapest(code, sites.only(site), decode)
        rest = _cheapest(code, sites.after(first.sites.lost), False)
        choices.append(first._replace(packets=first.packets + rest.packets))
    return min(choices, key=lambda choice: choice.packets)


def _builders(code: Code, sites: RepairSites, *, must_decode: bool) -> Iterator[_Builder]:
    decodings = [True] if must_decode else [False, True]
    for site in _unlike(sites, sites.newcomer_sites):
        if not must_decode:
            yield partial(_without_relays, code, site=site)
        for decode in decodings:
            yield partial(network_kinds.broadcast, code, site=site, decode=decode)
    if not must_decode:
        for exchanged in _exchanges(code, sites):
            yield partial(network_kinds.cooperation, code, exchanged=exchanged)
    for site in _unlike(sites, sites.sites):
        if sites.can_mix(site) and sites.newcomer_sites != (site,):
            for decode in decodings:
                yield partial(network_kinds.hub, code, site=site, decode=decode)


def _without_relays(code: Code, sites: RepairSites, site: Site) -> Network:
    return network_kinds.broadcast(code, replace(sites, relay_sites=frozenset()), site, decode=False)


def _exchanges(code: Code, sites: RepairSites) -> range:
    """How many packets cooperating newcomers might send each other. The exchange alone must cost less than a hub."""
    count = len(sites.newcomers)
    is_minimum_storage = code.packets == code.k * code.alpha and not code.exact
    stand_alone = 1 < count == len(sites.newcomer_sites) == len(sites.lost)
    if sites.is_fixed or not (is_minimum_storage and stand_alone and all(map(sites.can_mix, sites.newcomer_sites))):
        return range(0)
    hub_packets = code.alpha * (code.k + count - 1)
    return range(1, min(code.alpha, hub_packets // (count * (count - 1))) + 1)


def _first_sites(sites: RepairSites) -> list[Site]:
    """Those with which a repair site after site might begin."""
    if len(sites.newcomer_sites) == 1 or sites.is_fixed:
        return []
    candidates = sorted(_unlike(sites, sites.newcomer_sites), key=lambda site: -len(sites.helpers_on(site)))
    return candidates if len(sites.newcomer_sites) <= _MOST_SITES_IN_EVERY_ORDER else candidates[:1]


def _unlike(sites: RepairSites, candidates: tuple[Site, ...]) -> list[Site]:
    """The first of each set of sites that differ in nothing but their names."""
    first_by_shape: dict[tuple[object, ...], Site] = {}
    broker_sites = {broker_site for _, broker_site in sites.distant_brokers}
    for site in candidates:
        part = sites.only(site)
        broker = "own" if sites.broker_site(site) == site else (sites.broker_site(site),)
        offers = (broker, site in sites.relay_sites, site in broker_sites)
        shape = (len(sites.helpers_on(site)), len(part.newcomers), len(part.lost), offers)
        first_by_shape.setdefault(shape, site)
    return list(first_by_shape.values())
