"""The conversion of a bucket on three sites in network namespaces: under writes and kills, and over links that drop."""

import json
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from threading import Event

import pytest
from integration.deployment.guide import COORDINATORS, deployed, three_sites
from integration.deployment.scenarios import NODES, all_nodes_are_up, make_leader
from planaria.client import NotFound, Unavailable
from planaria.client.admin import scrub
from support.harness import KIB, MIB, locate_whole, noise, until

pytestmark = [pytest.mark.soak, pytest.mark.timeout(900)]

COORDINATOR = ("paris-1", "planaria-coordinator")


@pytest.fixture
def sites(tmp_path):
    with three_sites(tmp_path) as deployment, deployment.client_at("laptop", retry_for=5) as deployment.client:
        deployment.client.create_bucket("b", "4+4")
        yield deployment


def remaining_bytes(sites):
    return sum(each.remaining_bytes for each in sites.status().conversions)


def await_progress(sites):
    before = remaining_bytes(sites)
    until(lambda: 0 < remaining_bytes(sites) < before, "the conversion to go on", seconds=120)


def locate(sites, address):
    return sites.in_session(lambda session: locate_whole(session, address))


@contextmanager
def changing(client, allowed):
    """Puts, deletes and reads in a thread. `allowed` has, by address, the values that it may have; None is absence."""
    stop = Event()
    done = []

    def change():
        rng = random.Random(0)
        addresses = [address for address in allowed if address.startswith("b/hot")]
        while not stop.wait(0.05):
            address = rng.choice(addresses)
            value = None if rng.random() < 0.2 else rng.randbytes(rng.choice([10, 200 * KIB, MIB + 1]))
            allowed[address].append(value)
            with suppress(Unavailable):
                with suppress(NotFound):
                    client.delete(address) if value is None else client.put(address, value)
                allowed[address] = [value]
                done.append(address)
                other = rng.choice([address for address in allowed if address != "b/large"])
                assert read(client, other) in allowed[other], other

    with ThreadPoolExecutor(1) as pool:
        changes = pool.submit(change)
        try:
            yield done
        finally:
            stop.set()
            changes.result()


def read(client, address):
    with suppress(NotFound):
        return client.get(address)
    return None


def test_from_4_4_to_6_2_under_writes_and_kills_and_then_two_holders_and_the_catalog_are_lost(sites):
    client = sites.client
    sizes = [0, 1, 30 * KIB, 150 * KIB, MIB, 3 * MIB + 5]
    objects = {
        f"b/{kind}-{number}": noise(sizes[number % 6], number) for kind in ("hot", "cold") for number in range(30)
    }
    objects["b/large"] = noise(70 * MIB)  # of two segments
    for address, data in objects.items():
        client.put(address, data, metadata={"name": address})
    unchanged = {address: locate(sites, address)[0] for address in objects if "hot" not in address}
    allowed = {address: [data] for address, data in objects.items()}

    sites.shell("planaria repair limit 3MB/s; planaria bucket set b --code 6+2 --no-wait")
    with changing(client, allowed) as done:
        for service in (
            ("lyon-2", "planaria-node"),
            COORDINATOR,
            ("paris-2", "planaria-node"),
            ("milan-1", "planaria-node"),
        ):
            await_progress(sites)
            sites.stop(*service)
            sites.start(service)
        await_progress(sites)
        sites.shell("planaria repair limit 0; planaria bucket set b --code 6+2")
    assert len(done) > 20
    sites.shell("planaria repair run; planaria bucket set b --code 6+2")
    stored = [f"b/{listed.key}" for listed in client.objects("b")]
    assert {str(code) for address in stored for code, _ in locate(sites, address)[1]} == {"6+2"}
    assert not sites.in_session(scrub).damaged
    plain_bytes = client.bucket("b").size
    until(lambda: sum(node.used_bytes for node in sites.status().nodes) < 1.35 * plain_bytes, "the old shards to go")

    sites.stop(*COORDINATOR)
    for path in (sites.directory / "paris-1").rglob("catalog.sqlite*"):
        path.unlink()
    for host in ("paris-3", "lyon-1"):
        sites.stop(host, "planaria-node")
        shutil.rmtree(sites.directory / host / "data")
    sites.start(COORDINATOR)

    def nodes_up():
        """The empty catalog knows only the coordinator's own key."""
        status = json.loads(sites.shell("on paris-1 planaria status --json || true"))
        return sum(node["state"] == "up" for node in status["nodes"])

    until(lambda: nodes_up() == len(NODES) - 2, "the nodes", seconds=120)
    assert "Rebuilt the catalog from 6 nodes" in sites.shell("on paris-1 planaria catalog rebuild")
    assert [address for address, values in allowed.items() if read(client, address) not in values] == []
    assert {address: locate(sites, address)[0] for address in unchanged} == unchanged


@pytest.mark.parametrize("site", ["milan", "paris"])  # one that only receives, and the coordinator's, which converts
def test_it_keeps_to_the_limit_and_an_outage_costs_only_what_was_on_its_way(sites, site):
    data = noise(48 * MIB)
    limit = 4_000_000
    sites.client.put("b/large", data)
    until(lambda: all_nodes_are_up(sites))
    sites.set_controls(limit_bytes_per_second=limit)
    began = time.monotonic()
    before = sites.network.bytes_between_sites()
    forecast = sites.client.convert_bucket("b", "6+2", wait=False)
    until(lambda: remaining_bytes(sites) < 0.7 * len(data), "a part of it", seconds=120)
    assert sites.network.bytes_between_sites() - before < limit * (time.monotonic() - began)
    with sites.network.cut_off(site):
        until(lambda: any("A conversion has waited 2" in note for note in sites.status().notes), "a wait of 20 s")
    sites.client.convert_bucket("b")
    sent = (sites.network.bytes_between_sites() - before) / len(data)
    print(
        f"sent {sent:.3f} of the object between sites, with a forecast of {forecast.cross_site_bytes / len(data):.3f}"
    )
    assert sent < 1.2 * forecast.cross_site_bytes / len(data)
    assert sites.client.get("b/large", nodes=NODES[2:]) == data


def test_the_next_leader_goes_on_with_it(tmp_path):
    objects = {f"b/{number}": noise(MIB, number) for number in range(24)}
    with deployed(tmp_path) as sites:
        sites.client.create_bucket("b", "4+4")
        for address, data in objects.items():
            sites.client.put(address, data)
        make_leader(sites, "lyon-1")
        sites.set_controls(limit_bytes_per_second=1_000_000)
        sites.client.convert_bucket("b", "6+2", wait=False)
        await_progress(sites)
        sites.stop("lyon-1", "planaria-coordinator")
        sites.set_controls(limit_bytes_per_second=0)
        sites.client.convert_bucket("b")
        assert sites.status().coordinator == COORDINATORS["paris-1"]
        assert all(sites.client.stat(address).k == 6 for address in objects)
        assert {address: sites.client.get(address) for address in objects} == objects
