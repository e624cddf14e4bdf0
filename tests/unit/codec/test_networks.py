"""Rounds between sites: their sizes against minimum cuts and Reed-Solomon, and real bytes through them."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, product

import networkx as nx
import pytest
from planaria.codec import Code, CodecError, Undecodable
from planaria.codec.network import Helper, HelperStream, Hop, Network, Newcomer, RelayStream, RepairSites
from planaria.codec.network_choice import choose_network
from planaria.codec.network_repair import plan_network, plan_rest
from planaria.codec.repair import DRAWS_BEFORE_ESCALATING, plan_round
from planaria.codec.shares import Group, broadcast_needs, least_shares
from planaria.codec.site_costs import reed_solomon_between_sites, repair_cost
from support import mixed_rounds
from support.stripe import Stripe
from unit.codec.test_repair import ZerosFirst

FOUR_FOUR = Code.at(4, 4)


def sites_of(code, survivors, newcomers):
    return repair_cost(code, survivors, newcomers).sites


def least_cut(code, network, sites):
    """Over every reader of k shards with a newcomer's among them, in the information flow graph."""
    graph = nx.DiGraph()
    for helper in sites.helpers:
        graph.add_edge("source", ("shard", helper.shard), capacity=code.alpha)
    for number, position, stream in network.numbered():
        hop = network.hops[number]
        sender = ("shard", stream.shard) if isinstance(stream, HelperStream) else ("relay", stream.hop)
        graph.add_edge(sender, (number, position), capacity=stream.packets)
        graph.add_edge((number, position), ("newcomers", number))
        if position < len(hop.streams):
            graph.add_edge((number, position), ("relay", number))
        for shard in (shard for newcomer in hop.newcomers for shard in newcomer.shards):
            graph.add_edge(("newcomers", number), ("shard", shard), capacity=code.alpha)

    def cut(reader):
        with_reader = graph.copy()
        with_reader.add_edges_from((("shard", shard), "reader") for shard in reader)
        return nx.minimum_cut_value(with_reader, "source", "reader")

    shards = [*network.lost, *(helper.shard for helper in sites.helpers)]
    return min(cut(reader) for reader in combinations(shards, code.k) if reader[0] in network.lost)


def all_shapes(code, most_sites):
    """Every count of survivors and newcomers on so many sites, up to their order."""
    per_site = list(product(range(code.n), range(code.m + 1)))

    def shapes(start, sites, room):
        yield ()
        for at in range(start, len(per_site)) if sites else ():
            if 0 < sum(per_site[at]) <= room:
                yield from ((per_site[at], *rest) for rest in shapes(at, sites - 1, room - sum(per_site[at])))

    for shape in filter(None, shapes(0, most_sites, code.n)):
        survivors, newcomers = zip(*shape, strict=True)
        if sum(survivors) >= code.k and sum(newcomers):
            yield survivors, newcomers


@pytest.mark.parametrize(
    ("survivors", "newcomers", "planned", "reed_solomon"),
    [
        ((2, 3, 2), (1, 0, 0), "1/4", "1/2"),
        ((3, 3, 1), (0, 0, 1), "1/4", "1/2"),
        ((1, 3, 2), (2, 0, 0), "1/2", "3/4"),
        ((3, 3, 0), (0, 0, 2), "1/2", "3/4"),
        ((2, 2, 2), (1, 1, 0), "1/2", "3/4"),
        ((2, 3, 1), (1, 0, 1), "1/2", "3/4"),
        ((0, 3, 2), (3, 0, 0), "3/4", "1"),
        ((1, 1, 1, 1, 1, 1, 1, 0), (0, 0, 0, 0, 0, 0, 0, 1), "7/16", "1"),
        ((1, 1, 1, 1, 1, 1, 0, 0), (0, 0, 0, 0, 0, 0, 1, 1), "7/8", "5/4"),
    ],
)
def test_the_usual_losses_at_four_plus_four_cost_the_limit(survivors, newcomers, planned, reed_solomon):
    cost = repair_cost(FOUR_FOUR, survivors, newcomers)
    assert (cost.planned, cost.limit, cost.reed_solomon) == (Fraction(planned),) * 2 + (Fraction(reed_solomon),)


@pytest.mark.parametrize("code", [Code.at(2, 3), Code.at(3, 2), Code.at(3, 3)], ids=str)
def test_every_network_has_a_minimum_cut_of_the_whole_stripe(code):
    for survivors, newcomers in all_shapes(code, most_sites=code.n):
        sites = sites_of(code, survivors, newcomers)
        assert least_cut(code, choose_network(code, sites), sites) == code.packets, (survivors, newcomers)


@pytest.mark.parametrize("code", [Code.at(2, 3), Code.at(3, 3)], ids=str)
def test_one_packet_fewer_from_the_remote_sites_always_leaves_a_smaller_cut(code):
    """However they share those packets. More than k survivors, since k alone must send whole shards."""
    checked = 0
    for survivors, newcomers in all_shapes(code, most_sites=3):
        sites = sites_of(code, survivors, newcomers)
        packets = choose_network(code, sites).packets_between_sites(sites)
        if len(sites.newcomer_sites) > 1 or sum(survivors) == code.k or not packets:
            continue
        home, *remote = sites.sites
        whole = {
            site: tuple(HelperStream(site, code.alpha, helper.shard) for helper in sites.helpers_on(site))
            for site in sites.sites
        }
        for shares in product(range(packets), repeat=len(remote)):
            if sum(shares) == packets - 1:
                relays = (RelayStream(site, shares[hop], hop) for hop, site in enumerate(remote))
                hops = (
                    *(Hop(site, whole[site]) for site in remote),
                    Hop(home, (*whole[home], *relays), sites.newcomers),
                )
                assert least_cut(code, Network(hops), sites) < code.packets, (survivors, newcomers, shares)
                checked += 1
    assert checked > 20


def test_the_least_shares_match_an_exhaustive_search():
    rng = random.Random(1)
    for _ in range(150):
        code = rng.choice([Code.at(3, 3), Code.at(4, 2), Code.at(3, 3, "mt"), Code.at(4, 3)])
        groups = [Group(rng.randint(1, 3), rng.choice([1, 1, 2])) for _ in range(3)] + [Group(1, rng.randint(0, 1))]
        needs = broadcast_needs(code, rng.randint(1, 2))

        def suffices(shares, groups=groups, needs=needs):
            for known in product([False, True], repeat=len(groups)):
                held = sum(group.shards for group, is_known in zip(groups, known, strict=True) if is_known)
                sent = sum(share for share, is_known in zip(shares, known, strict=True) if not is_known)
                if held < len(needs) and sent < needs[held]:
                    return False
            return True

        def price(shares, groups=groups):
            return sum(share * group.price for share, group in zip(shares, groups, strict=True))

        found = least_shares(groups, needs, code.alpha)
        every = product(*(range(min(needs[0], code.alpha * group.shards) + 1) for group in groups))
        assert suffices(found)
        assert not any(price(shares) < price(found) and suffices(shares) for shares in every), (groups, needs)


@pytest.mark.parametrize("code", [Code.at(4, 4), Code.at(4, 2), Code.at(6, 3), Code.at(4, 3, "rs")], ids=repr)
def test_no_repair_sends_more_than_reed_solomon_even_with_helpers_down(code):
    for survivors, newcomers in all_shapes(code, most_sites=5):
        cost = repair_cost(code, survivors, newcomers)
        sites = cost.sites
        sent = 0
        while sites.newcomers:
            network = choose_network(code, sites)
            sent += network.packets_between_sites(sites)
            sites = sites.after(network.lost)
        assert Fraction(sent, code.packets) <= cost.planned <= cost.reed_solomon, (survivors, newcomers)


def test_no_plan_is_below_the_limit():
    for survivors, newcomers in all_shapes(Code.at(3, 3), most_sites=4):
        cost = repair_cost(Code.at(3, 3), survivors, newcomers)
        assert cost.limit <= cost.planned


def test_with_only_k_helpers_some_listener_decodes():
    for survivors, newcomers in all_shapes(FOUR_FOUR, most_sites=4):
        if sum(survivors) == 4:
            network = choose_network(FOUR_FOUR, sites_of(FOUR_FOUR, survivors, newcomers))
            assert any(network.decodes(number, 4, 4) for number in range(len(network.hops)))


def test_within_one_site_a_round_is_the_plain_broadcast():
    stripe = Stripe(FOUR_FOUR)
    plan = plan_network(FOUR_FOUR, stripe.shards, sites_of(FOUR_FOUR, [6], [2]), random.Random(5))
    plain = plan_round(FOUR_FOUR, stripe.shards, [6, 7], range(6), random.Random(5))
    assert (plan.coefficients, plan.network.packets_sent) == (plain.coefficients, plain.packets_sent)
    assert len(plan.network.hops) == 1


def test_of_equally_cheap_sites_the_preferred_one_sends():
    sites = sites_of(FOUR_FOUR, (2, 3, 2), (1, 0, 0))
    for preferred in "12":
        ordered = replace(sites, helpers=tuple(sorted(sites.helpers, key=lambda helper: helper.site != preferred)))
        network = choose_network(FOUR_FOUR, ordered)
        assert {hop.site for hop in network.hops} == {"0", preferred}
        assert len(network.helpers) == 4


def test_a_site_that_cannot_relay_sends_plain_mixes():
    sites = replace(sites_of(FOUR_FOUR, (2, 3, 2), (1, 0, 0)), relay_sites=frozenset())
    network = choose_network(FOUR_FOUR, sites)
    assert (len(network.hops), network.packets_between_sites(sites)) == (1, 5)


def test_copies_of_one_shard_are_made_on_one_site_only():
    stripe = Stripe(FOUR_FOUR)
    helpers = tuple(Helper(shard, "abc"[shard % 3]) for shard in range(2, 8))
    together = (Newcomer(0, "a", (0,)), Newcomer(1, "a", (0, 1)))
    plan = stripe.repair_between_sites(RepairSites(helpers, together, frozenset("abc")))
    assert plan.network.hops[-1].newcomers == together
    assert stripe.decodes()
    with pytest.raises(CodecError, match="one site only"):
        stripe.repair_between_sites(RepairSites(helpers, (together[0], Newcomer(1, "b", (0,))), frozenset("abc")))


def test_a_draw_that_loses_rank_is_drawn_again_and_then_escalates():
    sites = sites_of(FOUR_FOUR, (2, 3, 2), (1, 0, 0))
    for bad_mixes, escalated in [(1, False), (2 * DRAWS_BEFORE_ESCALATING, True)]:
        stripe = Stripe(FOUR_FOUR)
        plan = stripe.repair_between_sites(sites, ZerosFirst(bad_mixes))
        assert plan.draws > 1
        assert plan.escalated == escalated
        assert stripe.decodes()


@pytest.mark.parametrize("code", [FOUR_FOUR, Code.at(6, 3), Code.at(4, 4, "mt"), Code.at(4, 3, "rs")], ids=repr)
def test_other_helpers_make_the_very_same_shards_with_no_more_than_reed_solomon_sends(code):
    stripe = Stripe(code)
    for _ in range(60):
        sites = mixed_rounds.random_sites(code, stripe.rng)
        plan = stripe.repair_between_sites(sites)
        if len(sites.helpers) == code.k:
            continue
        made = {shard: bytes(stripe.blocks.pop(shard)) for shard in plan.coefficients}
        newcomers = tuple(newcomer for newcomer in sites.newcomers if newcomer.shards[0] in made)
        helpers = tuple(helper for helper in sites.helpers if helper.shard != plan.network.helpers[-1])
        sites = replace(sites, helpers=helpers, newcomers=newcomers)
        rest = stripe.carry_out(plan_rest(code, stripe.shards, plan.coefficients, sites), sites)
        assert {shard: bytes(stripe.blocks[shard]) for shard in made} == made
        if all(map(sites.can_mix, sites.sites)):
            shards_sent = Fraction(rest.network.packets_between_sites(sites), code.alpha)
            assert shards_sent <= code.k * reed_solomon_between_sites(code.k, sites)


def test_shards_that_do_not_determine_the_data_are_refused():
    shards = Stripe(FOUR_FOUR).shards
    with pytest.raises(Undecodable):
        plan_network(FOUR_FOUR, shards | {1: shards[0]}, sites_of(FOUR_FOUR, (2, 3, 2), (1, 0, 0)), random.Random(0))


@pytest.mark.parametrize(("k", "m"), mixed_rounds.SHAPES)
def test_rounds_of_all_kinds_follow_each_other(k, m):
    counts = mixed_rounds.run(Code.at(k, m), rounds=100 if k == 8 else 300)
    assert not counts["escalated"]
    assert all(counts[kind] for kind in mixed_rounds.kinds_at(m))


@pytest.mark.parametrize(
    "code",
    [
        Code.at(4, 4, "rs"),
        Code.at(10, 4, "rs"),
        Code.at(4, 4, "mt"),
        Code.at(3, 4, alpha=5, beta=2),
        Code.at(4, 4, d=5),
    ],
    ids=repr,
)
def test_other_points_repair_between_sites_too(code):
    counts = mixed_rounds.run(code, rounds=20 if code.k == 10 else 200)
    assert counts["mixing"]
    assert not counts["escalated"]
