"""What nine idle nodes on three sites send between those sites, with default settings and each host in a namespace.

The bytes are whole Ethernet frames in both directions, by the links' own counters. One cluster has embedded brokers and
one has a Mosquitto on each site; they idle side by side. The exit code is 1 if either sends more than 15 MB a node a
day while the leader is on the database's site.

The deployment is the one that the tests set up, so this needs root, Mosquitto, PostgreSQL, iproute2 and nftables.
"""

import argparse
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.deployment import scenarios
from integration.deployment.guide import SITES, Deployment, deployed
from support.harness import until

SECONDS = 600  # connections and registrations are renewed this often, so a shorter count misses some

_HOSTS = SITES | {"milan": [*SITES["milan"], "milan-3"]}
_NODES = len(scenarios.NODES) + 1
_DATABASE_PORT = 5432
_MOST_MEGABYTES = 15
_SETTLE_SECONDS = 75  # for the last deliveries, and for the set-up's connections to close
_REMOTE_LEADER_SECONDS = 60


def _set_up(stack: ExitStack, *, mosquitto: bool) -> Deployment:
    directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
    sites = stack.enter_context(deployed(directory, mosquitto=mosquitto, hosts=_HOSTS))
    sites.shell("on milan-3 planaria join --domain milan < node.token; start milan-3 planaria-node")
    sites.network.count_port(_DATABASE_PORT)
    scenarios.make_leader(sites, "paris-1")
    until(lambda: _nodes_up(sites) == _NODES and not scenarios.broker_notes(sites), "everything to be up")
    return sites


def _nodes_up(sites: Deployment) -> int:
    return sum(node.state == "up" for node in sites.status().nodes)


def _counters(sites: Deployment) -> tuple[int, int]:
    return sum(map(sites.network.bytes_into, SITES)), sites.network.bytes_of_port(_DATABASE_PORT)


def _count(clusters: dict[str, Deployment], coordinators: str, seconds: float) -> float:
    """Prints a row for each cluster, and returns the highest total."""
    time.sleep(min(_SETTLE_SECONDS, seconds))
    before = {brokers: _counters(sites) for brokers, sites in clusters.items()}
    began_at = time.monotonic()
    time.sleep(seconds)
    after = {brokers: _counters(sites) for brokers, sites in clusters.items()}
    scale = 86_400 / (time.monotonic() - began_at) / _NODES / 1e6
    totals = []
    for brokers, sites in clusters.items():
        if _nodes_up(sites) != _NODES:
            sys.exit("A node is not up, so the count says nothing.")
        total, database = (scale * (end - start) for start, end in zip(before[brokers], after[brokers], strict=True))
        print(f"  {coordinators:32}{brokers:11}{total - database:9.1f}{database:12.1f}{total:8.1f}", flush=True)
        totals.append(total)
    return max(totals)


def measure(seconds: float = SECONDS) -> bool:
    """Returns whether the traffic is within its limit."""
    with ExitStack() as stack:
        clusters = {"embedded": _set_up(stack, mosquitto=False), "Mosquitto": _set_up(stack, mosquitto=True)}
        print(f"MB a node a day between sites, counted for {seconds:g} s")
        print(f"  {'Coordinators':32}{'Brokers':11}{'Planaria':>9}{'PostgreSQL':>12}{'All':>8}", flush=True)
        with_two = _count(clusters, "Two", seconds)
        for sites in clusters.values():
            sites.stop("lyon-1", "planaria-coordinator", signal.SIGTERM)
        with_one = _count(clusters, "One", seconds)
        for sites in clusters.values():
            sites.start(("lyon-1", "planaria-coordinator"))
            scenarios.make_leader(sites, "lyon-1")
        _count(clusters, "Two, led from the far site", min(seconds, _REMOTE_LEADER_SECONDS))
    return max(with_one, with_two) <= _MOST_MEGABYTES


def main(arguments: list[str] | None = None) -> bool:
    """Returns whether the traffic was counted, and is within its limit."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=SECONDS, help=f"of each count (default: {SECONDS})")
    options = parser.parse_args(arguments)
    if options.seconds <= 0:
        parser.error("--seconds must be positive")
    try:
        return measure(options.seconds)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        print(f"This part is left out, because it {skipped.msg}")
        return False


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
