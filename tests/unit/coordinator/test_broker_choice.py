"""Which broker a broadcast uses, among named and embedded ones."""

import json
from dataclasses import replace

import pytest
from planaria.coordinator.model.cluster_view import NodeView
from planaria.coordinator.model.registry import Registry
from planaria.coordinator.planning.blame import BlameList
from planaria.coordinator.planning.broker_faults import RETRY_SECONDS, BrokerFault, BrokerFaults
from planaria.coordinator.planning.brokers import BrokerSelector
from planaria.coordinator.planning.placer import Placer
from planaria.coordinator.settings import CoordinatorSettings
from planaria.placement import parse_topology
from planaria.protocol.errors import Unavailable
from planaria.protocol.formats.envelope import pack
from planaria.protocol.formats.registry import Entry

NAMES = ["a1", "a2", "b1", "b2", "b3", "b4"]
GENERAL = "mqtts://a1:8883"


def embedded(name):
    return f"mqtts://{name}:8401"


class Cluster:
    """Each node's site is the first letter of its name."""

    def __init__(self, general=GENERAL, *, has_sites=True, **site_brokers):
        document = {"nodes": {name: {"domain": name[0]} if has_sites else {} for name in NAMES}}
        topology = parse_topology(json.dumps(document | {"brokers": site_brokers}).encode(), "topology")
        self.placer = Placer(Registry().after([Entry("topology", "", 1, pack(topology))]))
        self.nodes = {
            name: NodeView(name, name, f"https://{name}:7401", "up", 1e6, False, 0, 0, broker_url=embedded(name))
            for name in NAMES
        }
        self.blames = BlameList()
        self.faults = BrokerFaults()
        self.found = set()
        settings = CoordinatorSettings(cluster="0" * 32, cluster_key="k" * 32, catalog="", brokers=(general,))
        self.selector = BrokerSelector(settings, self.blames, found=self.found, faults=self.faults)

    def choose(self, listener, now=0):
        return self.selector.choose(self.placer, self.nodes.values(), [self.nodes[listener]], now)

    def chosen(self, listener, now=0):
        choice = self.choose(listener, now)
        return choice.broker.url, choice.site

    def change(self, name, **fields):
        self.nodes[name] = replace(self.nodes[name], **fields)

    def block(self, name, now=0):
        self.faults.record_fault(embedded(name), BrokerFault(name, name[0], "no answer", now, frozenset({"a2"})))


def test_a_named_broker_on_the_site_comes_first_and_then_the_listeners_own():
    assert Cluster().chosen("a2") == (GENERAL, "a")
    assert Cluster().chosen("b2") == (embedded("b2"), "b")
    assert Cluster(b="mqtts://named").chosen("b2") == ("mqtts://named:8883", "b")


def test_a_host_that_is_down_blamed_too_old_or_without_tls_is_not_chosen():
    cluster = Cluster()
    cluster.change("b1", broker_url=None)
    assert cluster.chosen("b1") == (embedded("b2"), "b")
    cluster.change("b2", state="down")
    assert cluster.chosen("b1") == (embedded("b3"), "b")
    cluster.blames.add("b3", "it failed", 0, stalled=False)
    assert cluster.chosen("b1") == (embedded("b4"), "b")
    cluster.change("b4", broker_url="mqtt://b4:8401")
    assert cluster.chosen("b1") == (GENERAL, "a")


def test_a_firewall_is_tried_on_three_hosts_of_a_site_and_then_left_alone_for_a_while():
    cluster = Cluster()
    for name in ("b2", "b1", "b3"):
        assert cluster.chosen("b2")[0] == embedded(name)
        cluster.block(name)
    assert cluster.chosen("b4", RETRY_SECONDS - 1) == (GENERAL, "a")
    assert cluster.chosen("b2", RETRY_SECONDS) == (embedded("b2"), "b")
    [note] = cluster.faults.notes()
    assert "b1, b2, b3" in note and "port 8401" in note


def test_once_every_broker_has_failed_the_choice_is_a_last_resort():
    cluster = Cluster(f"{GENERAL}?optional")
    for _ in range(5):
        choice = cluster.choose("b2")
        assert not choice.is_last_resort
        cluster.block(choice.host.name)
    assert cluster.choose("b2").is_last_resort


def test_without_sites_a_round_stays_on_the_named_broker_even_if_that_has_failed():
    cluster = Cluster(has_sites=False)
    cluster.blames.add(GENERAL, "it failed", 0, stalled=False)
    assert cluster.chosen("b2")[0] == GENERAL


def test_an_optional_broker_counts_only_once_it_has_answered():
    cluster = Cluster(f"{GENERAL}?optional", has_sites=False)
    assert cluster.chosen("b2")[0] == embedded("b2")
    for name in NAMES:
        cluster.change(name, broker_url=None)
    with pytest.raises(Unavailable, match="there is no broker"):
        cluster.choose("b2")
    cluster.found.add(GENERAL)
    assert cluster.chosen("b2")[0] == GENERAL
