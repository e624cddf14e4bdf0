"""Steps on the three-site deployment, shared by test_sites.py and benchmarks/sites.py."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from threading import Event

from integration.deployment.guide import COORDINATORS, SITES
from planaria.client.admin import wait_for_repair
from planaria.runtime.settings import read_values
from support.harness import KIB, noise, until

NODES = [host for hosts in SITES.values() for host in hosts if host != "laptop"]

# A read from these k nodes needs both of Milan's shards.
READ_THROUGH_MILAN = ["milan-1", "milan-2", "lyon-1", "paris-1"]


def all_nodes_are_up(sites):
    return {node.name: node.state for node in sites.status().nodes} == dict.fromkeys(NODES, "up")


def all_nodes_know(sites, url, hosts=NODES):
    return all(url in read_values(sites.directory / host / "node.toml")["coordinators"] for host in hosts)


def broker_notes(sites):
    """Those on named brokers. One on an embedded broker stays until a round has used that broker again."""
    return [note for note in sites.status().notes if note.startswith("The broker at")]


def reset(sites):
    """Leave the cluster with everything up, no objects, and repair paused."""
    until(lambda: all_nodes_are_up(sites) and not broker_notes(sites), "all nodes and brokers to be up")
    sites.set_controls(paused=True, limit_bytes_per_second=0)
    addresses = [f"default/{listed.key}" for listed in sites.client.objects("default")]
    with ThreadPoolExecutor(32) as pool:
        list(pool.map(sites.client.delete, addresses))


def make_leader(sites, host):
    (other,) = COORDINATORS.keys() - {host}
    until(lambda: all_nodes_know(sites, COORDINATORS["lyon-1"]), "the nodes to learn of the second coordinator")
    if sites.status().coordinator != COORDINATORS[host]:
        with sites.without(other, "planaria-coordinator", signal.SIGTERM) as exit_code:
            assert exit_code == 0
            until(lambda: sites.status().coordinator == COORDINATORS[host], f"{host} to lead")


def replace_milans_disks(sites):
    for host in SITES["milan"]:
        sites.stop(host, "planaria-node")
        shutil.rmtree(sites.directory / host / "data")
    sites.shell("for host in milan-{1,2}; do on $host planaria node init & start $host planaria-node; done; wait")
    until(lambda: all_nodes_are_up(sites) and not sites.status().objects.healthy, "the loss to show")


def repair(sites):
    """As `repair run`, after which every object must be healthy. Returns the status."""
    sites.in_session(lambda session: wait_for_repair(session, immediate=True))
    status = sites.status()
    assert status.objects.degraded == status.objects.unreadable == 0, status.notes
    return status


def repair_traffic(sites):
    """Repair, and return the bytes that entered each site meanwhile, by its link's counter."""
    before = {site: sites.network.bytes_into(site) for site in SITES}
    repair(sites)
    return {site: sites.network.bytes_into(site) - before[site] for site in SITES}


def await_running_job(sites):
    """The one repair job, once it has moved some bytes."""
    (job,) = until(lambda: [job for job in sites.status().repair.running if job.done_bytes], "a round")
    return job


def contents(client):
    return {listed.key: client.get(f"default/{listed.key}") for listed in client.objects("default")}


@contextmanager
def writing(put):
    """Calls `put` again and again in a thread, and no call may fail. Yields what has been written, by key."""
    written = {}
    stop = Event()

    def write():
        for number in count():
            data = noise(2 * KIB, number)
            put(f"default/during/{number}", data)
            written[f"during/{number}"] = data
            if stop.wait(0.1):
                return

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield written
        finally:
            stop.set()
            writer.result()


def await_further_write(written):
    """Wait for a put that began after this call, so for two: one may be under way already."""
    before = len(written)
    until(lambda: len(written) >= before + 2, "a further write")
