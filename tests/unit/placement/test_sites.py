"""Which of a node's domains is its site."""

import pytest
from planaria.placement import Link, Node, Topology
from planaria.placement.topology import sites_by_node

WORLD = "eu/paris/rack-1 eu/paris/rack-2 eu/lyon us/boston"


def sites(domains, **others):
    nodes = {f"node-{number}": Node(tuple(domain.split("/"))) for number, domain in enumerate(domains.split())}
    return " ".join(sites_by_node(Topology({**nodes, "no-domain": Node()}, **others)).values())


@pytest.mark.parametrize(
    ("domains", "expected"),
    [
        ("paris/rack-1 paris/rack-2 lyon", "paris paris lyon"),
        ("eu/paris/rack-1 eu/paris/rack-2 eu/lyon", "eu/paris eu/paris eu/lyon"),
        ("eu/paris eu/paris", "eu eu"),
        (WORLD, "eu eu eu us"),
    ],
)
def test_a_site_is_the_outermost_domain_that_does_not_hold_every_node(domains, expected):
    assert sites(domains) == expected


def test_a_slow_link_or_a_broker_marks_a_site_and_a_fast_link_does_not():
    links = (
        Link("eu/paris", "eu/lyon", 5000),
        Link("eu/paris/rack-1", "eu/paris/rack-2", 100),
        Link("eu", "us", 40000),
    )
    assert sites(WORLD, links=links) == "eu/paris eu/paris eu/lyon us"
    assert sites(WORLD, links=links, brokers={"eu": "mqtts://broker"}) == "eu eu eu us"
