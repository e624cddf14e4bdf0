"""Rounds of every kind, one after another in random order, on real bytes. `make soak` runs 10,000 at each code."""

import sys
from collections import Counter
from dataclasses import replace

from planaria.codec import Code
from planaria.codec.network import Helper, Newcomer, RelayStream, RepairSites
from support.stripe import Stripe, every_k_have_full_rank

SHAPES = [(4, 4), (4, 2), (6, 3), (8, 4)]


def kinds_at(m):
    """At m = 2, two losses leave only k helpers. Some site must then decode, and it serves as the hub."""
    return {"plain", "mixing", "hub"} | ({"site after site", "cooperation"} if m > 2 else set())


def random_sites(code, rng):
    """Any placement of the shards, any losses, and now and then helpers that are down or sites that offer less."""
    site_count = rng.choice([1, 2, 3, 3, 4, None])
    site_of = [str(rng.randrange(site_count) if site_count else shard) for shard in range(code.n)]
    shards = rng.sample(range(code.n), code.n)
    lost = rng.randint(1, code.m)
    down = rng.randint(0, code.m - lost) if rng.random() < 0.25 else 0
    sites = RepairSites(
        helpers=tuple(Helper(shard, site_of[shard]) for shard in shards[lost + down :]),
        newcomers=tuple(Newcomer(node, site_of[shard], (shard,)) for node, shard in enumerate(shards[:lost])),
        relay_sites=frozenset(site_of),
    )
    if rng.random() < 0.85:
        return sites
    names = sorted(set(site_of))
    distant = [site for site in names if rng.random() < 0.3]
    brokers = [None, *(site for site in names if site not in distant)]
    return replace(
        sites,
        relay_sites=frozenset(site for site in names if rng.random() < 0.7),
        distant_brokers=tuple((site, rng.choice(brokers)) for site in distant),
    )


def kind_of(network, sites):
    relays = [stream for _, _, stream in network.numbered() if isinstance(stream, RelayStream)]
    if network.lost != sites.lost:
        return "site after site"
    if any(hop.exchanged for hop in network.hops):
        return "cooperation"
    if any(relay.makes for relay in relays):
        return "hub"
    return "mixing" if relays else "plain"


def run(code, rounds, seed=0):
    """Returns how many rounds there were of each kind, and how many escalated."""
    stripe = Stripe(code, seed)
    counts = Counter()
    sites = None
    for number in range(rounds):
        if not sites or not sites.newcomers:
            sites = random_sites(code, stripe.rng)
        plan = stripe.repair_between_sites(sites)
        assert every_k_have_full_rank(code, stripe.shards, set(plan.coefficients)), f"round {number}"
        counts[kind_of(plan.network, sites)] += 1
        counts["escalated"] += plan.escalated
        sites = sites.after(plan.network.lost)
    assert stripe.decodes()
    return counts


def main():
    rounds = int(sys.argv[1]) if sys.argv[1:] else 10_000
    for k, m in SHAPES:
        counts = run(Code.at(k, m), rounds)
        assert all(counts[kind] for kind in kinds_at(m))
        print(f"{k}+{m}, {rounds:,} rounds:", ", ".join(f"{kind} {count:,}" for kind, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
