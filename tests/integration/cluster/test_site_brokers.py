"""The brokers that nodes run for their sites, and presence without any."""

import json
import os
import re
import socket
import stat
from pathlib import Path

import psutil
import pytest
from planaria.protocol.messages.operator_api import METRICS_TOKEN
from planaria.protocol.messages.route import Empty
from planaria.protocol.transport.http_client import bearer
from planaria.runtime.settings import update_values
from support.harness import MIB, free_port, noise, running, until

SITES = {site: [f"{site}{number}" for number in (1, 2)] for site in "abc"}
TOPOLOGY = json.dumps({"nodes": {name: {"domain": site} for site, names in SITES.items() for name in names}})
DATA = noise(2 * MIB)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("sites"), topology=TOPOLOGY, paused=True) as cluster:
        cluster.cli("bucket", "create", "wide", "--code", "4+2")
        cluster.client.put("wide/object", DATA)
        yield cluster


def broker_of(cluster, name):
    children = psutil.Process(cluster.local.pid(name)).children()
    return next((child for child in children if is_alive(child) and child.name() == "nats-server"), None)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def replace_disk(cluster, name, **settings):
    cluster.kill(name, wipe=True)
    update_values(cluster.local.home.settings_file(name), {"broker_port": None, "embedded_broker": None, **settings})
    cluster.start(name)
    until(lambda: cluster.status().objects.degraded, "the loss to show")


def test_a_newcomer_runs_its_rounds_broker_which_restarts_and_dies_with_it(cluster):
    assert not any(broker_of(cluster, name) for name in cluster.nodes)
    replace_disk(cluster, "a1")
    cluster.kill("broker")
    try:
        cluster.limit_repair(256 * 1024)
        cluster.pause_repair(False)
        until(lambda: any(job.done_bytes for job in cluster.status().repair.running), "a round")
        first = broker_of(cluster, "a1")
        first.kill()
        cluster.limit_repair(0)
        status = cluster.repair()
    finally:
        cluster.pause_repair()
        cluster.start("broker")
    assert not [event for event in status.events if "avoids" in event.text]
    assert cluster.client.get("wide/object", nodes=["a1", "b1", "b2", "c1"]) == DATA

    second = broker_of(cluster, "a1")
    configuration = Path(second.cmdline()[2])
    password = json.loads(configuration.read_text())["mqtt"]["authorization"]["password"]
    assert second.pid != first.pid and password not in str([second.cmdline(), second.environ()])
    assert [stat.S_IMODE(os.stat(path).st_mode) for path in (configuration, configuration.parent)] == [0o600, 0o700]
    group = [second, *second.children()]
    cluster.kill("a1")
    until(lambda: not any(map(is_alive, group)), "the broker to end with its node")
    assert not configuration.parent.exists()
    cluster.start("a1")


def test_a_neighbour_runs_the_broker_of_a_newcomer_whose_port_is_taken(cluster):
    port = free_port()
    with socket.create_server(("127.0.0.1", port)):
        replace_disk(cluster, "b1", broker_port=port)
        notes = cluster.repair().notes
    assert broker_of(cluster, "b2") and not broker_of(cluster, "b1")
    [note] = [note for note in notes if note.startswith("b1 could not start its broker")]
    assert f":{port}" in note and "address already in use" in note and "broker_port" in note

    replace_disk(cluster, "b1", embedded_broker=False)
    assert not [note for note in cluster.repair().notes if "b1" in note]
    assert not broker_of(cluster, "b1")


def test_failures_are_noticed_with_no_broker_and_an_idle_node_is_sent_no_request(cluster):
    def probes_served(name):
        async def scrape(session):
            headers = bearer(await session.call(METRICS_TOKEN, Empty()))
            async with session.connections.http.session.get(f"{urls[name]}/metrics", headers=headers) as response:
                return await response.text()

        return re.search(r'(?m)^planaria_requests_total.*route="/v1/probe".* (\S+)$', cluster.in_session(scrape))[1]

    urls = {node.name: node.url for node in cluster.status().nodes}
    cluster.kill("broker")
    before = probes_served("c2")
    cluster.kill("c1")
    cluster.await_state(["c1"], "lost")  # a node that was not heard from for so long would have been probed twice
    assert probes_served("c2") == before
    cluster.start("broker", "c1")
