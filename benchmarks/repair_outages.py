"""A round, a move and a rescue over thin links that drop, on the three sites of docs/deployment.md.

Each host is in a network namespace, so this needs root, Mosquitto, PostgreSQL, iproute2 and nftables. Each site's link
carries 2 MB/s, and the object is one segment. Traffic is in objects, and counts whole frames on the links: that
into all sites together, and that into the site which receives the most.
Name some trials to run only those.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from threading import Event
from typing import NamedTuple
from unittest import mock

import pytest

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from faults import corrupt
from integration.deployment import scenarios
from integration.deployment.guide import SITES, Deployment, deployed
from planaria.client import admin
from planaria.node.storage.data_dir import DataDir
from planaria.protocol.messages.operator_api import REBALANCE, Rebalance
from support.harness import MIB, noise, until

BITS_PER_SECOND = 16_000_000
QUEUE_BYTES = 200_000
UP_SECONDS = 15
DOWN_SECONDS = 8
CUT_AFTER_SHARE = 0.3  # of the object, sent between sites
LONGEST_SECONDS = 600
ADDRESS = "trial/large"

# A job is a context in which the cluster has work to do. It yields a test of whether that is done.
Job = Callable[[Deployment, bytes], AbstractContextManager[Callable[[], bool]]]
# A fault is given the cluster, a function that gives the share of the object sent so far, and the end of the trial.
Fault = Callable[[Deployment, Callable[[], float], Event], None]


def _check(holds: bool, what: str) -> None:
    if not holds:
        raise RuntimeError(f"The benchmark expected that {what}.")


def _holders(sites: Deployment) -> list[str]:
    return [shard.node for shard in sites.client.stat(ADDRESS).shards if shard.state == "ok"]


def _put(sites: Deployment, code: str, data: bytes) -> None:
    sites.client.create_bucket("trial", code)
    sites.client.put(ADDRESS, data)


def _throttled(sites: Deployment) -> AbstractContextManager[None]:
    return sites.network.throttled(BITS_PER_SECOND, QUEUE_BYTES)


@contextmanager
def _round(site: str, sites: Deployment, data: bytes) -> Iterator[Callable[[], bool]]:
    """Two nodes of the site lose their disks."""
    _put(sites, "4+4", data)
    wiped = [host for host in SITES[site] if host in scenarios.NODES][-2:]
    for host in wiped:
        sites.stop(host, "planaria-node")
        shutil.rmtree(sites.directory / host / "data")
        sites.shell(f"on {host} planaria node init; start {host} planaria-node")
    until(lambda: scenarios.all_nodes_are_up(sites) and sites.status().objects.degraded, "the loss to show")
    with _throttled(sites):
        sites.set_controls(paused=False)
        yield lambda: sites.status().objects.healthy == 1
    _check(sites.client.get(ADDRESS, nodes=[*wiped, "paris-1", "lyon-1"]) == data, "the new shards are correct")


@contextmanager
def _move(sites: Deployment, data: bytes) -> Iterator[Callable[[], bool]]:
    """Milan is drained, so its shard moves to another site."""

    def rebalance(**change: str) -> None:
        sites.in_session(lambda session: session.call(REBALANCE, Rebalance(**change)))

    _put(sites, "2+1", data)
    with _throttled(sites):
        for host in sorted(SITES["milan"], key=_holders(sites).count):
            rebalance(drain=host)
        yield lambda: not sites.status().repair.moving
    _check(set(SITES["milan"]).isdisjoint(_holders(sites)), "the shard has left Milan")
    _check(sites.client.get(ADDRESS) == data, "the object is intact")
    sites.client.delete(ADDRESS)
    for host in SITES["milan"]:
        rebalance(resume=host)


@contextmanager
def _rescue(sites: Deployment, data: bytes) -> Iterator[Callable[[], bool]]:
    """Two of three shards are damaged, each in another stripe."""
    _put(sites, "2+1", data)
    for stripe, host in enumerate(host for host in _holders(sites) if host not in SITES["paris"]):
        newest = max(DataDir(sites.directory / host / "data").shards.glob("*/*"), key=os.path.getmtime)
        corrupt.flip_block(newest, stripe)
    with _throttled(sites), ThreadPoolExecutor(1) as pool:
        pool.submit(sites.in_session, admin.scrub)
        until(lambda: sites.status().objects.unreadable, "the damage to be found")
        yield lambda: sites.status().objects.healthy == 1
    _check(sites.client.get(ADDRESS) == data, "the object is intact")


def _no_fault(sites: Deployment, sent: Callable[[], float], ended: Event) -> None:
    """For comparison."""


def _drops(way: str, site: str, sites: Deployment, sent: Callable[[], float], ended: Event) -> None:
    while not ended.wait(UP_SECONDS):
        with getattr(sites.network, way)(site):
            ended.wait(DOWN_SECONDS)


def _cut(way: str, site: str, seconds: int, sites: Deployment, sent: Callable[[], float], ended: Event) -> None:
    until(lambda: sent() > CUT_AFTER_SHARE or ended.is_set(), "the job to be under way", LONGEST_SECONDS, 0.5)
    with getattr(sites.network, way)(site):
        _check(not ended.wait(seconds), "the job was under way for the whole outage")


def _broker_restart(sites: Deployment, sent: Callable[[], float], ended: Event) -> None:
    until(lambda: sent() > CUT_AFTER_SHARE or ended.is_set(), "the job to be under way", LONGEST_SECONDS, 0.5)
    with sites.without("milan-1", "planaria-broker"):
        _check(not ended.wait(3), "the job was under way for the whole outage")


class Trial(NamedTuple):
    job: Job
    fault: Fault
    object_bytes: int = 128 * MIB


_INTO_LYON = partial(_round, "lyon")
_INTO_MILAN = partial(_round, "milan")

# Paris has the leader and the catalog. A round's broker is on the site of its newcomers.
TRIALS = {
    "lyon-round": Trial(_INTO_LYON, _no_fault),
    "lyon-round-drops": Trial(_INTO_LYON, partial(_drops, "cut_off", "lyon")),
    "lyon-round-link-drops": Trial(_INTO_LYON, partial(_drops, "link_down", "lyon")),
    "milan-round": Trial(_INTO_MILAN, _no_fault),
    "milan-round-drops": Trial(_INTO_MILAN, partial(_drops, "cut_off", "milan")),
    "milan-round-link-drops": Trial(_INTO_MILAN, partial(_drops, "link_down", "milan")),
    "milan-round-broker-restart": Trial(_INTO_MILAN, _broker_restart),
    **{
        f"milan-round-cut-{site}-{seconds}": Trial(_INTO_MILAN, partial(_cut, "cut_off", site, seconds))
        for site in ("milan", "lyon", "paris")
        for seconds in (20, 50, 120)
    },
    "milan-round-link-down-50": Trial(_INTO_MILAN, partial(_cut, "link_down", "milan", 50)),
    "move": Trial(_move, _no_fault, 64 * MIB),
    "move-link-drops": Trial(_move, partial(_drops, "link_down", "milan"), 64 * MIB),
    "move-cut-50": Trial(_move, partial(_cut, "cut_off", "milan", 50), 64 * MIB),
    "rescue": Trial(_rescue, _no_fault, 24 * MIB),
    "rescue-cut-50": Trial(_rescue, partial(_cut, "cut_off", "milan", 50), 24 * MIB),
}


def _print_row(name: str, *cells: object) -> None:
    print(f"{name:28}" + "".join(f"{cell:>16}" for cell in cells), flush=True)


def _run(sites: Deployment, name: str) -> None:
    trial = TRIALS[name]
    until(lambda: scenarios.all_nodes_are_up(sites) and not scenarios.broker_notes(sites), "everything to be up")
    sites.set_controls(paused=True)
    for bucket in sites.client.buckets():
        sites.client.delete_folder(bucket.name)
        sites.client.delete_bucket(bucket.name)
    failures_before = sites.logs().count("a job failed")
    ended = Event()
    with trial.job(sites, noise(trial.object_bytes)) as is_done, ThreadPoolExecutor(1) as pool:
        began = time.perf_counter()
        bytes_before = {site: sites.network.bytes_into(site) for site in SITES}

        def shares_by_site() -> list[float]:
            return [(sites.network.bytes_into(site) - bytes_before[site]) / trial.object_bytes for site in SITES]

        fault = pool.submit(trial.fault, sites, lambda: sum(shares_by_site()), ended)
        try:
            until(is_done, "the job to end by itself", LONGEST_SECONDS, poll_seconds=0.5)
            seconds = time.perf_counter() - began
            shares = shares_by_site()
        finally:
            ended.set()
        fault.result()
    failures = sites.logs().count("a job failed") - failures_before
    _print_row(name, trial.object_bytes // MIB, f"{seconds:.0f}", f"{sum(shares):.3f}", f"{max(shares):.3f}", failures)


@mock.patch.dict(os.environ, PLANARIA_SEGMENT_BYTES=str(1 << 30))
def main(names: list[str]) -> None:
    try:
        with (
            tempfile.TemporaryDirectory(prefix="bench-") as directory,
            deployed(Path(directory), mosquitto=True) as sites,
        ):
            scenarios.make_leader(sites, "paris-1")
            _print_row("", "Object, MiB", "Seconds", "Into all sites", "Into one site", "Failed jobs")
            for name in names or TRIALS:
                _run(sites, name)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        print(f"This part is left out, because it {skipped.msg}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join(TRIALS))
    chosen = parser.parse_args().trials
    if unknown := set(chosen) - TRIALS.keys():
        parser.error(f"there is no trial {', '.join(sorted(unknown))}; choose from {', '.join(TRIALS)}")
    main(chosen)
