"""Failure detection on the three sites of docs/deployment.md, with default settings and each host in a namespace.

`faults` times how soon each kind of sick node is named while nobody reads or writes. `saturation` fills every site's
link with puts, gets and a repair, and counts the nodes that either coordinator marks down. The exit code is 1 if a
fault took more than 30 s to be named, or if a saturated link marked a node down.

The deployment is the one that the tests set up, so this needs root, a C compiler, PostgreSQL, iproute2 and nftables.
"""

import argparse
import json
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import count, product
from pathlib import Path
from threading import Event
from unittest import mock

import pytest

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from faults.disk import Disk, build_library
from integration.deployment import scenarios
from integration.deployment.guide import COORDINATORS, SITES, Deployment, deployed
from planaria.client import PlanariaError
from support.harness import MIB, noise, until

PARTS = ["faults", "saturation"]

_NODE = "planaria-node"
_PORT = 7401
_NAMED_WITHIN_SECONDS = 30
_BITS_PER_SECOND = 2_000_000
_OBJECT_BYTES = 2 * MIB
_CLIENT_HOSTS = ("paris-2", "lyon-2", "milan-2")
_LINKS = list(product(SITES, ("in", "out")))


def _link_bytes(sites: Deployment) -> Counter[tuple[str, str]]:
    counters = {"in": sites.network.bytes_into, "out": sites.network.bytes_out_of}
    return Counter({(site, direction): counters[direction](site) for site, direction in _LINKS})


def _log_entries(sites: Deployment, host: str, unit: str) -> list[dict[str, str]]:
    lines = (sites.directory / f"{host}.{unit}.log").read_text().splitlines()
    return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("}")]


def _all_sound(sites: Deployment) -> bool:
    return not any(node.problem for node in sites.status().nodes)


# Faults


def _on_simulated_disk(sites: Deployment, host: str, library: Path) -> Disk:
    disk = Disk(sites.directory / host / "data", shadow=sites.directory / "disks" / host)
    sites.stop(host, _NODE, signal.SIGTERM)
    with mock.patch.dict(os.environ, disk.attach(), LD_PRELOAD=str(library)):
        sites.start((host, _NODE))
    return disk


@contextmanager
def _sick(disk: Disk, fault: Callable[[Disk], None]) -> Iterator[None]:
    fault(disk)
    try:
        yield
    finally:
        disk.recover()


@contextmanager
def _frozen(pid: int) -> Iterator[None]:
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def _time_faults(sites: Deployment, disks: dict[str, Disk]) -> dict[str, tuple[float, str]]:
    """Gives each node another fault, all at once. Returns the seconds until each was named, and the node's state."""
    faults = {
        "paris-1": ("Its disk gives I/O errors", _sick(disks["paris-1"], Disk.fail_reads)),
        "paris-2": ("Its disk hangs", _sick(disks["paris-2"], Disk.hang)),
        "paris-3": ("Its disk hangs on writes", _sick(disks["paris-3"], Disk.hang_writes)),
        "lyon-1": ("Its disk is read-only", _sick(disks["lyon-1"], Disk.make_read_only)),
        "lyon-2": ("Its process hangs", _frozen(sites.pid("lyon-2", _NODE))),
        "lyon-3": ("Packets to its port are dropped", sites.network.port_blocked("lyon-3", _PORT)),
        "milan-1": ("Only new connections are dropped", sites.network.new_connections_blocked("milan-1", _PORT)),
        "milan-2": ("Its process is killed", sites.without("milan-2", _NODE)),
    }
    began_at = {}
    named = {}

    def all_are_named() -> bool:
        for node in sites.status().nodes:
            if node.problem:
                named.setdefault(faults[node.name][0], (time.monotonic() - began_at[node.name], node.state))
        return len(named) == len(faults)

    with ExitStack() as stack:
        for host, (_, fault) in faults.items():
            began_at[host] = time.monotonic()
            stack.enter_context(fault)
        until(all_are_named, "every fault to be named", seconds=120, poll_seconds=0.2)
    until(lambda: _all_sound(sites), "every node to come back by itself", poll_seconds=0.5)
    return {what: named[what] for what, _ in faults.values()}


def _start_unreachable(sites: Deployment, host: str) -> None:
    def problems_logged() -> list[str]:
        return [entry["problem"] for entry in _log_entries(sites, host, _NODE) if "problem" in entry]

    sites.stop(host, _NODE, signal.SIGTERM)
    logged_before = len(problems_logged())
    with sites.network.port_blocked(host, _PORT):
        sites.start((host, _NODE))
        [node] = [node for node in sites.status().nodes if node.name == host]
        [told, *_] = until(lambda: problems_logged()[logged_before:], "the node to be told", seconds=1)
    print(f"A node that starts behind a firewall is {node.state} once it has registered, and its log says: {told}")
    until(lambda: _all_sound(sites), "the node to come back by itself", poll_seconds=0.5)


def _time_cut_off_site(sites: Deployment) -> tuple[float, str]:
    def states() -> set[str]:
        return {node.state for node in sites.status().nodes if node.name in SITES["milan"]}

    time.sleep(random.uniform(0, 10))
    began_at = time.monotonic()
    with sites.network.cut_off("milan"):
        until(lambda: "up" not in states(), "the site to be down", seconds=120, poll_seconds=0.2)
        result = time.monotonic() - began_at, states().pop()
    until(lambda: _all_sound(sites), "the site to come back by itself", poll_seconds=0.5)
    return result


def _faults(sites: Deployment, runs: int) -> bool:
    scenarios.reset(sites)
    scenarios.make_leader(sites, "paris-1")
    library = build_library(sites.directory)
    disks = {host: _on_simulated_disk(sites, host, library) for host in ("paris-1", "paris-2", "paris-3", "lyon-1")}
    results = defaultdict(list)
    for _ in range(runs):
        time.sleep(random.uniform(0, 10))  # so that the faults fall anywhere between two probes or checks
        for what, result in _time_faults(sites, disks).items():
            results[what].append(result)
        results["Its whole site is cut off"].append(_time_cut_off_site(sites))
    print(f"Seconds until `status` names a node's problem, in {runs} runs")
    print(f"  {'':34}{'Least':>7}{'Most':>7}  State")
    for what, of_fault in results.items():
        seconds, states = zip(*of_fault, strict=True)
        print(f"  {what:34}{min(seconds):7.1f}{max(seconds):7.1f}  {', '.join(sorted(set(states)))}")
    _start_unreachable(sites, "milan-2")
    for host in disks:  # back to the real disk
        sites.stop(host, _NODE, signal.SIGTERM)
        sites.start((host, _NODE))
    return all(seconds <= _NAMED_WITHIN_SECONDS for of_fault in results.values() for seconds, _ in of_fault)


# Saturation


def _marked_down(sites: Deployment) -> dict[str, list[dict[str, str]]]:
    """By coordinator, the entries of its log that say so."""
    entries = {host: _log_entries(sites, host, "planaria-coordinator") for host in COORDINATORS}
    return {host: [entry for entry in entries[host] if entry["event"].endswith(" is down")] for host in entries}


def _transfer(sites: Deployment, host: str, verb: str, stored: int, stop: Event) -> Counter[str]:
    """Puts or gets from this host, one after another. Returns how many ended in which way before the stop."""
    outcomes = Counter[str]()
    with sites.client_at(host) as client:
        for number in count():
            try:
                if verb == "put":
                    client.put(f"default/{host}-{number}", noise(_OBJECT_BYTES))
                elif client.get(f"default/stored-{number % stored}") != noise(_OBJECT_BYTES, number % stored):
                    raise RuntimeError("A get returned the wrong bytes.")
                outcome = f"{verb}s done"
            except PlanariaError as error:
                outcome = f"{verb}s failed"
                print(f"  A {verb} at {host} failed: {str(error).splitlines()[0][:200]}", flush=True)
            if stop.is_set():
                break
            outcomes[outcome] += 1
    return outcomes


def _saturation(sites: Deployment, seconds: float, queue_seconds: float) -> bool:
    bytes_per_second = _BITS_PER_SECOND / 8
    scenarios.reset(sites)
    scenarios.make_leader(sites, "paris-1")
    stored = max(2, round(seconds * bytes_per_second / 2 / _OBJECT_BYTES))  # enough for the repair to last
    for number in range(stored):
        sites.client.put(f"default/stored-{number}", noise(_OBJECT_BYTES, number))
    scenarios.replace_milans_disks(sites)

    print(f"{seconds:.0f} s of puts, gets and repair on links of 2 Mbit/s, each behind a queue of {queue_seconds:g} s")
    down_before = _marked_down(sites)
    stop = Event()
    backlogs = defaultdict(list)
    with ThreadPoolExecutor(2 * len(_CLIENT_HOSTS)) as pool:
        with sites.network.throttled(_BITS_PER_SECOND, int(queue_seconds * bytes_per_second)), ExitStack() as stack:
            stack.callback(stop.set)
            sites.set_controls(paused=False)
            work = product(_CLIENT_HOSTS, ("put", "get"))
            transfers = [pool.submit(_transfer, sites, host, verb, stored, stop) for host, verb in work]
            bytes_before = _link_bytes(sites)
            began_at = time.monotonic()
            while time.monotonic() - began_at < seconds:
                time.sleep(2)
                queues = {link: sites.network.queue(*link) for link in _LINKS}
                for link, queue in queues.items():
                    backlogs[link].append(queue["backlog"] / bytes_per_second)
            crossed = _link_bytes(sites) - bytes_before
            capacity_bytes = (time.monotonic() - began_at) * bytes_per_second
            status = sites.status()
        outcomes = sum((transfer.result() for transfer in transfers), Counter[str]())

    print(f"  {'Link':12}{'MB':>8}{'Busy':>7}{'Mean queue, s':>15}{'Longest, s':>12}{'Drops':>8}")
    for link in _LINKS:
        print(
            f"  {' '.join(link):12}{crossed[link] / 1e6:8.1f}{crossed[link] / capacity_bytes:7.0%}"
            f"{statistics.mean(backlogs[link]):15.1f}{max(backlogs[link]):12.1f}{queues[link]['drops']:8}"
        )
    print(f"  Transfers of 2 MiB: {', '.join(f'{n} {what}' for what, n in sorted(outcomes.items())) or 'none ended'}")
    published_bytes = status.repair.published_bytes + sum(job.done_bytes for job in status.repair.running)
    print(f"  Repair published {published_bytes / 1e6:.1f} MB, and committed {status.repair.rounds} rounds")
    marked = {host: entries[len(down_before[host]) :] for host, entries in _marked_down(sites).items()}
    for host, entries in marked.items():
        print(f"  Nodes marked down by the coordinator on {host}: {len(entries)}")
        for entry in entries:
            print(f"    {entry['time']} {entry['event']}. {entry['problem']}")
    return not any(marked.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{' or '.join(PARTS)}; by default both")
    parser.add_argument("--runs", type=int, default=5, help="of each fault (default: 5)")
    parser.add_argument("--seconds", type=float, default=600, help="of saturation (default: 600)")
    parser.add_argument("--queue-seconds", type=float, default=2, help="that a link's queue holds (default: 2)")
    parser.add_argument("--mosquitto", action="store_true", help="give each site a Mosquitto")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if min(options.runs, options.seconds, options.queue_seconds) <= 0:
        parser.error("--runs, --seconds and --queue-seconds must be positive")
    parts = options.parts or PARTS
    print(f"{os.cpu_count()} cores, with a load of {os.getloadavg()[0]:.1f} before the start", flush=True)
    passed = True
    try:
        with (
            tempfile.TemporaryDirectory(prefix="bench-") as directory,
            deployed(Path(directory), mosquitto=options.mosquitto) as sites,
        ):
            if "faults" in parts:
                passed &= _faults(sites, options.runs)
            if "saturation" in parts:
                passed &= _saturation(sites, options.seconds, options.queue_seconds)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        sys.exit(f"This benchmark {skipped.msg}")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
