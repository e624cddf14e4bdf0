"""Choosing a coordinator, against small servers that misbehave; and choosing a broker."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
from planaria.coordinator.model.cluster_view import NodeView
from planaria.coordinator.model.registry import Registry
from planaria.coordinator.planning import brokers
from planaria.coordinator.planning.placer import Placer
from planaria.coordinator.settings import CoordinatorSettings
from planaria.placement import parse_topology
from planaria.protocol.errors import NotFound, Unreachable
from planaria.protocol.formats.envelope import pack
from planaria.protocol.formats.registry import Entry
from planaria.protocol.messages.join_api import LIST_COORDINATORS
from planaria.protocol.messages.route import Empty, Route
from planaria.protocol.transport import http_client
from planaria.runtime.http_server import add_route, new_app, serving
from planaria.runtime.settings import DaemonSettings
from support.harness import free_port

WHO = Route("who", Empty, str, timeout_seconds=3600)


def fake_coordinator(behaviour, calls):
    probed_thrice = asyncio.Event()
    probes = []

    async def authenticate(_):
        if behaviour == "silent":
            await asyncio.Event().wait()
        if behaviour == "without its database":
            raise Unreachable("the catalog does not serve")

    async def list_coordinators(*_):
        probes.append(None)
        if len(probes) == 3:
            probed_thrice.set()
        return []

    async def who(*_):
        calls.append(behaviour)
        if behaviour == "slow":
            await probed_thrice.wait()
        if behaviour == "refusing":
            raise NotFound("no")
        return behaviour

    app = new_app()
    add_route(app, LIST_COORDINATORS, authenticate, list_coordinators)
    add_route(app, WHO, authenticate, who)
    return app


def ask_twice(*behaviours):
    """The responses, and which servers got as far as working on a call."""

    async def run():
        async with AsyncExitStack() as stack:
            calls = []
            urls = []
            pool = http_client.Http()
            stack.push_async_callback(pool.close)
            for behaviour in behaviours:
                if behaviour == "dead":
                    urls.append(f"http://127.0.0.1:{free_port()}")
                else:
                    server = serving(fake_coordinator(behaviour, calls), DaemonSettings())
                    urls.append(await stack.enter_async_context(server))
            coordinators = http_client.Coordinators(pool, urls, "token", timeout_seconds=0)
            return [await coordinators.call(WHO, Empty()) for _ in range(2)], calls

    return asyncio.run(run())


@pytest.fixture(autouse=True)
def _short_silence(monkeypatch):
    monkeypatch.setattr(http_client, "_SILENCE_SECONDS", 0.1)


@pytest.mark.parametrize("before", [["dead"], ["silent"], ["without its database"], ["silent", "dead", "silent"]])
def test_a_call_finds_the_coordinator_that_serves(before):
    assert ask_twice(*before, "healthy") == (["healthy"] * 2, ["healthy"] * 2)


def test_a_slow_call_is_not_repeated_elsewhere():
    assert ask_twice("slow", "healthy") == (["slow"] * 2, ["slow"] * 2)


def test_an_error_other_than_unreachable_is_final():
    with pytest.raises(NotFound):
        ask_twice("refusing", "healthy")


def test_when_none_serves_each_error_is_given():
    with pytest.raises(Unreachable, match="Connection refused; the catalog does not serve"):
        ask_twice("dead", "without its database")


TOPOLOGY = b"""
nodes: {a1: {domain: a}, b1: {domain: b/rack}, b2: {domain: b}, c1: {domain: c}, d1: {domain: d}, e1: {domain: e}}
links:
  - {from: a, to: b, delay: 1ms}
  - {from: b, to: c, delay: 5ms}
  - {from: c, to: d, delay: 2ms}
  - {from: d, to: e, delay: 9ms}
brokers: {b: "mqtts://B", c: "mqtts://c:8883", e: "mqtt://e"}
"""
SETTINGS = CoordinatorSettings(cluster="0" * 32, cluster_key="0" * 32, catalog="", brokers=("mqtts://a1", "mqtts://c"))


@pytest.fixture
def placer():
    return Placer(Registry().after([Entry("topology", "", 1, pack(parse_topology(TOPOLOGY, "topology")))]))


@pytest.mark.parametrize(
    ("newcomers", "sites"), [("b1 b2", "bac"), ("c1 b1 b2", "bca"), ("d1", "cba"), ("a1", "abc"), ("e1", "cba")]
)
def test_a_rounds_broker_is_the_nearest_that_has_tls(placer, newcomers, sites):
    blank = NodeView("", "", "", "up", 0, False, 0, 0)
    nodes = {name: replace(blank, name=name, url=f"https://{name}:7401") for name in placer.topology.nodes}
    ranked = brokers.for_round(SETTINGS, placer, nodes.values(), [nodes[name] for name in newcomers.split()])
    assert "".join(broker.site for broker in ranked) == sites


def test_a_node_sends_heartbeats_to_the_general_brokers_and_its_own(placer):
    general = ["mqtts://a1:8883", "mqtts://c:8883"]
    for node, own in {"b1": ["mqtts://b:8883"], "c1": [], "e1": [], "unlisted": []}.items():
        assert [broker.url for broker in brokers.for_presence(SETTINGS, placer, node)] == general + own
