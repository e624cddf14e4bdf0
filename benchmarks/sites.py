"""Failover on the three sites of docs/deployment.md, with each host in a network namespace.

The deployment is the one that the tests set up, so this needs root, Mosquitto, PostgreSQL, iproute2 and nftables.
The links have no delay.
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.deployment import scenarios
from integration.deployment.guide import COORDINATORS, Deployment, deployed
from support.harness import MIB, noise, until


def _check(holds: bool, what: str) -> None:
    if not holds:
        raise RuntimeError(f"The benchmark expected that {what}.")


def _seconds_until_leader(sites: Deployment, host: str, since: float) -> float:
    """Only a leader serves `status`, and the client repeats the request until one does."""
    _check(sites.status().coordinator == COORDINATORS[host], f"{host} takes the lead")
    return time.perf_counter() - since


def _kill_the_leader(sites: Deployment) -> None:
    scenarios.reset(sites)
    scenarios.make_leader(sites, "paris-1")  # the one that the client asks first
    sites.client.put("default/large", noise(32 * MIB))
    scenarios.replace_milans_disks(sites)
    sites.set_controls(paused=False, limit_bytes_per_second=MIB)
    put_seconds = []

    def timed_put(address: str, data: bytes) -> None:
        began = time.perf_counter()
        client.put(address, data)
        put_seconds.append(time.perf_counter() - began)

    with sites.client_at("laptop") as client, scenarios.writing(timed_put) as written:
        scenarios.await_running_job(sites)
        scenarios.await_further_write(written)
        with sites.without("paris-1", "planaria-coordinator"):
            leaderless_seconds = _seconds_until_leader(sites, "lyon-1", since=time.perf_counter())
            sites.set_controls(limit_bytes_per_second=0)
            until(lambda: sites.status().objects.degraded == 0, "repair to complete by itself")
            scenarios.await_further_write(written)
    print("The leader is killed in mid-repair, under writes")
    print(f"  the longest of {len(put_seconds)} puts: {max(put_seconds):.1f} s")
    print(f"  a new leader after: {leaderless_seconds:.1f} s")


def _cut_off_the_leaders_site(sites: Deployment) -> None:
    scenarios.reset(sites)
    scenarios.make_leader(sites, "lyon-1")
    sites.set_controls(paused=False)
    data = noise(2 * MIB)
    lyon_first = [COORDINATORS["lyon-1"], COORDINATORS["paris-1"]]
    with sites.client_at("milan-2", coordinators=lyon_first) as client, ThreadPoolExecutor(1) as pool:
        client.put("default/kept", data)
        with sites.network.cut_off("lyon"):
            cut_at = time.perf_counter()
            takeover = pool.submit(_seconds_until_leader, sites, "paris-1", since=cut_at)
            _check(client.get("default/kept") == data, "the read is correct")
            read_seconds = time.perf_counter() - cut_at
            leaderless_seconds = takeover.result()
    print("The leader's site is cut off")
    print(f"  the first read elsewhere: {read_seconds:.1f} s")
    print(f"  a new leader after: {leaderless_seconds:.1f} s")


def main() -> None:
    try:
        with (
            tempfile.TemporaryDirectory(prefix="bench-") as directory,
            deployed(Path(directory), mosquitto=True) as sites,
        ):
            _kill_the_leader(sites)
            _cut_off_the_leaders_site(sites)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        print(f"This part is left out, because it {skipped.msg}")
