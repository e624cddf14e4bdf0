"""A change of every secret on three sites with two coordinators, under steady puts and gets. None may fail."""

import json
import os
import random
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count
from threading import Event

import pytest
from integration.deployment import scenarios
from integration.deployment import test_upgrade as upgrade
from integration.deployment.guide import COORDINATORS, deployed
from integration.deployment.s3 import s3_client
from integration.deployment.secret_checks import accepted_secrets, secrets_in
from planaria.protocol.messages.route import Empty
from planaria.protocol.messages.secrets_api import SHOW_SECRETS
from support import released
from support.harness import KIB, MIB, noise, until

pytestmark = [pytest.mark.soak, pytest.mark.timeout(900)]

BROKER_HOSTS = ("paris-1", "lyon-1", "milan-1")


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    with deployed(tmp_path_factory.mktemp("rotation")) as sites:
        yield sites


@contextmanager
def steady_load(sites):
    """A client at each coordinator, and one through S3 that trusts only the CA of the start. Yields the counts."""
    done = Counter()
    stop = Event()

    def work(name, host, put, get):
        rng = random.Random(name)
        with sites.network.entered(host):
            for number in count():
                key = f"{name}/{number % 20}"
                data = noise(rng.choice([KIB, 100 * KIB, 3 * MIB]), number)
                put(key, data)
                assert get(key) == data
                done[name] += 2
                if stop.wait(0.02):
                    return

    def native(client):
        return lambda key, data: client.put(f"default/{key}", data), lambda key: client.get(f"default/{key}")

    urls = list(COORDINATORS.values())
    with (
        sites.client_at("laptop", coordinators=urls) as paris,
        sites.client_at("lyon-2", coordinators=urls[::-1]) as lyon,
        s3_client(sites) as s3,
        ThreadPoolExecutor(3) as pool,
    ):
        workers = [
            pool.submit(work, "paris", "laptop", *native(paris)),
            pool.submit(work, "lyon", "lyon-2", *native(lyon)),
            pool.submit(
                work,
                "s3",
                "laptop",
                lambda key, data: s3.put_object(Bucket="default", Key=key, Body=data),
                lambda key: s3.get_object(Bucket="default", Key=key)["Body"].read(),
            ),
        ]

        def await_more():
            before = done.copy()
            until(lambda: any(each.done() for each in workers) or sum(n >= 6 for n in (done - before).values()) == 3)

        try:
            await_more()
            yield done
            await_more()
        finally:
            stop.set()
            for worker in workers:
                worker.result()
    print(f"\nOperations, none of which failed: {dict(done)}")


def show(sites):
    return sites.in_session(lambda session: session.call(SHOW_SECRETS, Empty()))


def require_only_new_secrets(sites, old, brokers=()):
    until(lambda: {daemon.state for daemon in show(sites).daemons} == {"current"}, "every daemon to follow")
    new = secrets_in(sites.directory / "paris-1")
    assert new == secrets_in(sites.directory / "lyon-1") and not set(new.values()) & set(old.values())
    daemons = {
        "coordinators": list(COORDINATORS.values()),
        "nodes": [node.url for node in sites.status().nodes],
        "others": ["https://10.1.0.2:7402"],
        "brokers": brokers,
    }
    sites.shell("planaria join --refresh")
    with sites.network.entered("laptop"):
        assert accepted_secrets(old, sites.directory / "paris-1", **daemons) == set()
        unused = set() if brokers else {"broker password"}
        assert accepted_secrets(new, sites.directory / "paris-1", **daemons) == new.keys() - unused


def test_with_embedded_brokers_and_a_round_under_way(sites):
    data = noise(48 * MIB)
    sites.client.put("default/large", data)
    sites.set_controls(paused=True, limit_bytes_per_second=MIB // 2)
    scenarios.replace_milans_disks(sites)
    old = secrets_in(sites.directory / "paris-1")
    with ThreadPoolExecutor(1) as pool:
        repairing = pool.submit(sites.shell, "planaria repair run || true")
        until(lambda: any(job.kind == "round" and job.done_bytes for job in sites.status().repair.running), "a round")
        with steady_load(sites):
            result = json.loads(sites.shell("planaria secret rotate all --json"))
        sites.set_controls(paused=False, limit_bytes_per_second=0)
        repairing.result()
    assert result["done"] and result["changed"] == ["cluster-key", "nodes", "metrics", "broker", "ca"]
    require_only_new_secrets(sites, old)
    scenarios.repair(sites)
    assert sites.client.get("default/large") == data


def test_with_the_leader_killed_again_and_again(sites):
    old = secrets_in(sites.directory / "paris-1")
    stages = []
    with steady_load(sites):
        sites.shell("planaria secret rotate all --no-wait")
        while (status := show(sites)).is_changing:
            stages.append(status.stage)
            leader = next(host for host, url in COORDINATORS.items() if url == sites.status().coordinator)
            with sites.without(leader, "planaria-coordinator"):
                until(lambda leader=leader: sites.status().coordinator != COORDINATORS[leader], "the other to lead")
            until(lambda stage=status.stage: show(sites).stage != stage, "the next stage")
    print(f"The leader was killed at {stages}")
    assert len(stages) >= 2
    require_only_new_secrets(sites, old)


def test_a_site_that_was_cut_off_through_two_changes_catches_up(sites):
    old = secrets_in(sites.directory / "paris-1")
    with sites.network.cut_off("lyon"):
        sites.shell("planaria secret rotate all; planaria secret rotate all")
        sites.client.put("default/meanwhile", b"meanwhile")
    until(lambda: scenarios.all_nodes_are_up(sites), "Lyon's nodes")
    require_only_new_secrets(sites, old)
    with sites.client_at("lyon-2", coordinators=[COORDINATORS["lyon-1"]]) as client:
        assert client.get("default/meanwhile") == b"meanwhile"


def test_with_a_mosquitto_on_each_site(sites):
    sites.shell("on paris-1 planaria coordinator invite broker | on paris-1 planaria join")
    sites.add_mosquitto()
    old = secrets_in(sites.directory / "paris-1")
    with steady_load(sites):
        sites.shell("planaria secret rotate all --no-wait")
        for left, host in zip((3, 2, 1), BROKER_HOSTS, strict=True):
            until(lambda left=left: len(show(sites).waiting_brokers) == left, f"{left} brokers to be waited for", 600)
            sites.shell(f"on paris-1 planaria coordinator invite broker | on {host} planaria join")
            os.kill(sites.pid(host, "planaria-broker"), signal.SIGHUP)
        sites.shell("planaria secret rotate")
    require_only_new_secrets(sites, old, [f"mqtts://{sites.network.addresses[host]}" for host in BROKER_HOSTS])
    scenarios.replace_milans_disks(sites)
    scenarios.repair(sites)
    assert not scenarios.broker_notes(sites)


def test_a_change_waits_for_each_daemon_of_the_first_release_and_its_clients_keep_working(tmp_path):
    release = released.install(tmp_path / "release", required=True)
    (tmp_path / "sites").mkdir()
    with upgrade.released_sites(tmp_path / "sites", release) as machines, ExitStack() as stack:

        def await_wait(*words):
            def is_noted():
                waits = [note for note in upgrade.status_of(machines)["notes"] if "change of secrets waits" in note]
                return any(all(word in wait for word in words) for wait in waits)

            until(is_noted, f"a wait for {words}")

        upgrade.await_nodes(machines)
        load = upgrade.Load(machines, stack)
        load.await_progress()
        machines.stop(("lyon-1", "coordinator"))  # so that the new one leads
        upgrade.reinstall(machines, load, "paris-1")
        machines.start(("lyon-1", "coordinator"))
        for idle, busy in (upgrade.GATEWAYS, upgrade.GATEWAYS[::-1]):  # such a gateway is known by its requests
            load.avoid(idle)
            address = machines.network.addresses[busy]
            until(
                lambda address=address: (
                    address in {each["url"] for each in machines.json("new", "secret", "ls")["daemons"]}
                ),
                f"the gateway on {busy}",
            )
        old = secrets_in(machines.home("paris-1"))
        machines.run("new", "secret", "rotate", "all", "--no-wait")
        await_wait(f"the coordinator at {machines.url('lyon-1')}", "older release")
        upgrade.reinstall(machines, load, "lyon-1")
        await_wait("lyon-2, milan-1, milan-2, paris-2", "older release")
        await_wait("the gateway at 10.3.0.2", "older release")
        for host in upgrade.OTHERS:
            upgrade.reinstall(machines, load, host)
        await_wait("the broker at")
        token = machines.run("paris-1", "coordinator", "invite", "broker").stdout
        machines.run("paris-1", "join", input=token)
        machines.stop(("paris-1", "broker"))
        machines.start(("paris-1", "broker"))
        status = machines.json("new", "secret", "rotate")
        load.await_progress()
        print(f"\nCycles, none of which failed: {load.finish()}")
        assert len(status["daemons"]) == 10 and {daemon["state"] for daemon in status["daemons"]} == {"current"}
        with machines.network.entered("new"):
            assert not accepted_secrets(
                old,
                machines.home("paris-1"),
                coordinators=[machines.url(host) for host in upgrade.COORDINATORS],
                nodes=[machines.url(host, 7401) for host in upgrade.NODES],
                others=[machines.url(host, 7402) for host in upgrade.GATEWAYS],
                brokers=["mqtts://10.1.0.1"],
            )
