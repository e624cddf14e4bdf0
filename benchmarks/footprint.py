"""Start-up times, peak memory for a large object, a cluster with many small ones, and a sync. Linux only.

python benchmarks/footprint.py large [--gib 2]
python benchmarks/footprint.py oversize [--gib 2]
python benchmarks/footprint.py many [--objects 100000]
python benchmarks/footprint.py sync [--files 20000]
"""

import argparse
import asyncio
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from planaria.client import AsyncClient
from planaria.deploy.local.cluster import LocalCluster

PLANARIA = [sys.executable, "-m", "planaria.cli"]
MIB = 1 << 20


def timed(command, output=subprocess.DEVNULL):
    """Seconds and peak MiB of a command, which must succeed."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} exited with {process.returncode}")
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def median_seconds(command):
    return statistics.median(timed(command)[0] for _ in range(7))


def report(*arguments):
    return json.loads(subprocess.run([*PLANARIA, *arguments, "--json"], capture_output=True, check=True).stdout)


def print_peaks(cluster, when):
    peaks = {}
    for name in cluster.names():
        if pid := cluster.pid(name):
            kind = "a node" if name.startswith("node-") else name
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
            peaks[kind] = max(peak, peaks.get(kind, 0))
    print(f"peak MiB {when}: {', '.join(f'{kind} {peak:.0f}' for kind, peak in peaks.items())}")


def write_input(directory, options):
    with (directory / "in").open("wb") as file:
        for _ in range(int(options.gib * 1024)):
            file.write(os.urandom(MIB))


def small_disks(directory, options):
    """The arguments for ten nodes, each of which offers half of the object's size."""
    nodes = "".join(f"  node-{number}: {{disk: {int(options.gib * 512)}MiB}}\n" for number in range(1, 11))
    (directory / "topology.yaml").write_text(f"nodes:\n{nodes}")
    return ["--topology", directory / "topology.yaml"]


def oversize(cluster, directory, options):
    """At 2+2, one shard of the whole object would fill a disk."""
    timed([*PLANARIA, "bucket", "create", "narrow", "--code", "2+2"])
    write_input(directory, options)
    print("put: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "put", directory / "in", "narrow/a"])))
    timed([*PLANARIA, "repair", "pause"])
    print_peaks(cluster, "after the put")
    cluster.kill(["node-1", "node-2"], wipe=True)
    print("repair of two nodes: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "repair", "run"])))
    if report("status")["objects"]["healthy"] != 1:
        raise SystemExit("the object is not healthy")
    print("get: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "get", "narrow/a", directory / "out"])))
    timed(["cmp", directory / "in", directory / "out"])
    print_peaks(cluster, "at the end")


def large(cluster, directory, options):
    bare = median_seconds([sys.executable, "-c", "import aiohttp"])
    listing = median_seconds([*PLANARIA, "ls"])
    print(f"ls: {listing:.2f} s, {listing / bare:.1f} times a Python that only imports aiohttp")
    write_input(directory, options)
    print("put: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "put", directory / "in", "default/a"])))
    timed([*PLANARIA, "repair", "pause"])
    holders = [shard["node"] for shard in report("stat", "default/a")["shards"]]
    print_peaks(cluster, "after the put")
    cluster.kill(holders[:2], wipe=True)
    print("repair of two shards: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "repair", "run"])))
    sources = ",".join(shard["node"] for shard in report("stat", "default/a")["shards"][:4])
    get = [*PLANARIA, "get", "default/a", directory / "out", "--from", sources]
    print("get through the newcomers: {:.1f} s, {:.0f} MiB".format(*timed(get)))
    timed(["cmp", directory / "in", directory / "out"])
    print_peaks(cluster, "at the end")


async def for_all_objects(home, count, work):
    async def worker(numbers):
        for number in numbers:
            await work(client, f"default/{number:08}", number.to_bytes(8) * 128)

    async with AsyncClient(home) as client:
        numbers = iter(range(count))
        await asyncio.gather(*(worker(numbers) for _ in range(128)))


async def compare(client, address, data):
    if await client.get(address) != data:
        raise SystemExit(f"{address} has the wrong bytes")


def many(cluster, directory, options):
    began = time.perf_counter()
    asyncio.run(for_all_objects(cluster.home.path, options.objects, AsyncClient.put))
    print(f"{options.objects:,} puts of 1 KiB: {time.perf_counter() - began:.0f} s")
    with (directory / "listing").open("wb") as listing:
        print("ls: {:.1f} s, {:.0f} MiB".format(*timed([*PLANARIA, "ls"], listing)))
    if len((directory / "listing").read_bytes().splitlines()) != options.objects:
        raise SystemExit("the listing is incomplete")
    print(f"status, healthy: {median_seconds([*PLANARIA, 'status']):.2f} s")
    print_peaks(cluster, "before repair")
    timed([*PLANARIA, "repair", "pause"])
    cluster.kill(["node-1"], wipe=True)
    print(f"status, a node lost: {median_seconds([*PLANARIA, 'status']):.2f} s")
    degraded = report("status")["objects"]["degraded"]
    print(f"repair of {degraded:,} objects: {timed([*PLANARIA, 'repair', 'run'])[0]:.0f} s")
    print_peaks(cluster, "after repair")
    asyncio.run(for_all_objects(cluster.home.path, options.objects, compare))
    print("every object was read back and compared")


def loopback_bytes():
    """Heartbeats count too, and so does any other program's traffic."""
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def sync(cluster, directory, options):
    for number in range(options.files):
        path = directory / "in" / f"{number % 100}" / f"{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(4096))
    for command in (["put", "-r", directory / "in", "default/f"], ["get", "-r", "default/f", directory / "out"]):
        runs = []
        for _ in range(2):
            before = loopback_bytes()
            seconds, peak = timed([*PLANARIA, *command, "--sync", "--delete"])
            runs.append(seconds)
            sent = (loopback_bytes() - before) / MIB
            print(f"{command[0]} --sync: {seconds:.1f} s, a peak of {peak:.0f} MiB, {sent:.1f} MiB on loopback")
        print(f"the second took {runs[1] / runs[0]:.3f} of the first one's time")
    timed(["diff", "-r", directory / "in", directory / "out"])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["large", "oversize", "many", "sync"])
    parser.add_argument("--gib", type=float, default=2)
    parser.add_argument("--objects", type=int, default=100_000)
    parser.add_argument("--files", type=int, default=20_000)
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled already
    with tempfile.TemporaryDirectory() as name:
        os.environ["PLANARIA_HOME"] = f"{name}/home"
        cluster = LocalCluster(f"{name}/home")
        try:
            arguments = small_disks(Path(name), options) if options.case == "oversize" else []
            print(f"cluster up, ten nodes: {timed([*PLANARIA, 'cluster', 'up', *arguments])[0]:.1f} s")
            cases = {"large": large, "oversize": oversize, "many": many, "sync": sync}
            cases[options.case](cluster, Path(name), options)
        finally:
            if cluster.home.exists():
                cluster.kill(cluster.names())


if __name__ == "__main__":
    main()
