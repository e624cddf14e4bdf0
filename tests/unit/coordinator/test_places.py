"""Where a coordinator takes a client to stand."""

import pytest
from planaria.coordinator.planning.placer import Placer
from planaria.coordinator.planning.places import Places
from planaria.placement import Link, Node, Topology
from planaria.protocol.messages.client_api import MOST_LANDMARKS
from unit.coordinator.machine_clusters import record, registry_of


def places_of(nodes, links=()):
    """`nodes` has each node's domain and host."""
    described = {name: Node(tuple(filter(None, domain.split("/")))) for name, (domain, _) in nodes.items()}
    urls = {name: f"https://{host}:7401" for name, (_, host) in nodes.items()}
    records = [record(name, url, boot_id=name) for name, url in urls.items()]
    return Places(Placer(registry_of(records, Topology(described, links))), urls)


SITES = places_of(
    {
        "p1": ("paris/a", "10.1.0.1"),
        "p2": ("paris/b", "10.1.0.2"),
        "l1": ("lyon", "192.0.2.7"),  # two nodes behind one NAT
        "l2": ("lyon", "192.0.2.7"),
        "m1": ("milan", "[2001:db8:3::1]"),
        "m2": ("milan", "m2.example"),
        "v1": ("vienna", "10.9.0.1"),  # two sites on one VPN's subnet
        "w1": ("warsaw", "10.9.0.2"),
    }
)


@pytest.mark.parametrize(
    ("address", "place"),
    [
        ("10.1.0.2", "p2"),
        ("10.1.0.77", "paris"),
        ("::ffff:10.1.0.77", "paris"),
        ("192.0.2.7", "lyon"),
        ("2001:db8:3::99", "milan"),
        ("10.9.0.2", "w1"),
        ("10.9.0.77", None),
        ("10.1.1.77", None),
        ("127.0.0.1", None),
        ("", None),
    ],
)
def test_an_address_suggests_a_place_only_if_it_points_to_one(address, place):
    assert SITES.of_client(None, None, address) == place


def test_a_stated_place_outranks_a_measured_one_and_that_an_address():
    assert SITES.of_client("milan", "lyon", "10.1.0.2") == "milan"
    assert SITES.of_client(None, "lyon", "10.1.0.2") == "lyon"
    assert SITES.of_client(None, "paris", "10.1.0.2") == "p2"
    assert SITES.of_client(None, "a site that has been removed", "10.1.0.2") == "p2"


def test_the_other_racks_of_a_site_are_not_remote():
    for place in ("p1", "paris/a", "paris"):
        assert SITES.remote_sites(place, ["p1", "p2", "l1", "m1"]) == {"l1": "lyon", "m1": "milan"}
    assert SITES.remote_sites(None, ["p1", "l1"]) == {}


@pytest.mark.parametrize(
    "nodes",
    [
        {"a": ("", "10.1.0.1"), "b": ("", "10.2.0.1")},
        {"a": ("paris", "10.1.0.1"), "b": ("paris", "10.2.0.1")},
        {"a": ("paris", "127.0.0.1"), "b": ("lyon", "127.0.0.2")},
        {"a": ("paris", "10.1.0.1"), "b": ("lyon", "10.1.0.1")},
    ],
)
def test_a_cluster_without_separate_places_has_nothing_to_measure(nodes):
    places = places_of(nodes)
    assert not places.are_distinct and places.landmarks(nodes) == [] and places.of_address("10.1.0.1") is None


def test_nodes_with_links_of_their_own_are_places():
    places = places_of({"a": ("", "10.1.0.1"), "b": ("", "10.2.0.1")}, (Link("a", "b"),))
    assert [landmark.places for landmark in places.landmarks({"a", "b"})] == [("a",), ("b",)]


def test_landmarks_are_up_and_every_site_has_one_before_any_has_two():
    nodes = {f"n{site}-{host}": (f"s{site}", f"10.{site}.0.{host}") for site in range(100) for host in range(4)}
    up = {name for name in nodes if not name.endswith("-0")}
    landmarks = places_of(nodes).landmarks(up)
    assert len(landmarks) == MOST_LANDMARKS and {landmark.node for landmark in landmarks} <= up
    assert len({landmark.places for landmark in landmarks}) == 100
