"""Who relays and which broker serves each site, and what is left of a step when a round takes one site's shards."""

from dataclasses import replace
from fractions import Fraction

from planaria.codec import Code
from planaria.codec.network_choice import choose_network
from planaria.coordinator.planning.brokers import SiteBroker
from planaria.coordinator.planning.round_parties import round_parties, shards_by_newcomer
from planaria.coordinator.planning.steps import Step
from planaria.coordinator.repair.traffic import reed_solomon_share
from planaria.protocol.messages.node_api import RELAY, Broker
from unit.coordinator.machine_clusters import placer_of, view_of

CODE = Code.at(4, 4)
PLACER = placer_of("abcdefgh", a="n0 n1 n2", b="n3 n4 n5", c="n6 n7")


def parties_for(lost, *, older=(), avoided=(), brokers=None):
    """Node i holds shard i. `brokers` has the site of the broker that serves a site, where that is another."""
    nodes = [
        replace(node, features=() if name in older else (RELAY,)) for name, node in view_of(PLACER).by_name.items()
    ]

    def broker_for(listeners):
        site = PLACER.site_of(listeners[0].name)
        return SiteBroker(Broker("mqtt://broker"), (brokers or {}).get(site, site))

    holders = {shard: node for shard, node in enumerate(nodes) if shard not in lost}
    identities = [node.identity for node in nodes if node.name in avoided]
    return round_parties(PLACER, holders, {nodes[shard]: [shard] for shard in lost}, identities, broker_for)


def relays(parties):
    return {site: node.name for site, node in parties.relays.items()}


def packets(parties):
    return choose_network(CODE, parties.sites).packets_between_sites(parties.sites)


def test_a_newcomer_relays_for_its_site_and_elsewhere_the_first_helper_that_can():
    assert relays(parties_for([2])) == {"a": "n2", "b": "n3", "c": "n6"}
    assert relays(parties_for([2], older=["n2", "n3", "n6", "n7"], avoided=["n4"])) == {"a": "n0", "b": "n5"}
    assert relays(parties_for([2, 6, 7], avoided=["n2", "n6", "n7"])) == {"a": "n0", "b": "n3", "c": "n6"}


def test_the_relay_is_one_of_the_helpers_that_the_plan_keeps():
    parties = parties_for([0])
    assert 3 in choose_network(CODE, parties.sites).helpers


def test_older_nodes_and_missing_brokers_cost_more_and_stop_nothing():
    assert packets(parties_for([0])) == packets(parties_for([0], older=["n0", "n1", "n2", "n3", "n4", "n5"])) == 4
    assert packets(parties_for([0], older=[f"n{number}" for number in range(8)])) == 5
    assert packets(parties_for([0], brokers={"b": "a", "c": "a"})) == 5
    assert packets(parties_for([0], brokers={"a": "b"})) <= 2 * 7 - 3  # the plain round through a broker on b


def test_a_shard_that_several_sites_want_is_made_on_the_one_that_wants_the_most():
    nodes = view_of(PLACER).by_name
    wanted = [(0, "n0"), (0, "n3"), (0, "n4"), (1, "n4"), (2, "n6")]
    targets = shards_by_newcomer(PLACER, [(shard, nodes[name]) for shard, name in wanted])
    assert {node.name: shards for node, shards in targets.items()} == {"n3": [0], "n4": [0, 1], "n6": [2]}


def test_the_rounds_of_one_repair_are_together_compared_with_reed_solomons_best():
    sites = parties_for([0, 6]).sites
    first = choose_network(CODE, sites).lost
    rest = sites.after(first)
    shares = [reed_solomon_share(CODE, sites, first), reed_solomon_share(CODE, rest, rest.lost)]
    assert sum(share.between_sites for share in shares) == Fraction(3, 4)
    assert sum(share.total for share in shares) == Fraction(5, 4)


def test_a_step_that_is_cut_short_releases_only_what_it_replaces():
    step = Step(regenerate=((0, "x"), (1, "y")), release=((0, "a"), (1, "b"), (2, "c")))
    assert step.adding_only(step.regenerate) == step
    assert step.adding_only([(0, "x")]) == Step(regenerate=((0, "x"),), release=((0, "a"),))
