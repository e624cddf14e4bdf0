"""Healthy puts and gets beside those of another release, in alternating turns on two local clusters.

python benchmarks/against_release.py PYTHON [--turns 7]

PYTHON is an interpreter that has the other release installed. Each release's client uses its own cluster.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

from slow_downloads import Access, download_rate, open_request
from warm_memory import warm_page_cache

MIB = 1 << 20
SIZES = {"large": 256 * MIB, "medium": 16 * MIB, "small": 4096}

_TIME_CLIENT = """
import json, os, sys, time
from planaria.client import Client
sys.path.append(sys.argv[2])
from warm_memory import warm_page_cache

def rate(count, transfer, written_bytes=0):
    os.sync()
    warm_page_cache(4 * written_bytes)
    began = time.perf_counter()
    return sum(transfer().size for _ in range(count)) / (time.perf_counter() - began)

with Client(sys.argv[1]) as client:
    client.put("default/small", b"")
    rates = {}
    for key, count in (("large", 1), ("medium", 8), ("small", 100)):
        data = open(key, "rb").read()
        rates[f"client put, {key}"] = rate(count, lambda: client.put(f"default/{key}", data), count * len(data))
        time.sleep(1)  # for the old version's deletion
        rates[f"client get, {key}"] = rate(3 * count, lambda: client.get_file(f"default/{key}", "/dev/null"))
print(json.dumps(rates))
"""


@contextmanager
def _cluster_of(python, home):
    """Yields the access to its gateway."""

    def run(*arguments):
        command = [python, "-m", "planaria.cli", *arguments]
        environment = os.environ | {"PLANARIA_HOME": str(home)}
        return subprocess.run(command, env=environment, cwd=home.parent, check=True, capture_output=True).stdout

    try:
        run("cluster", "up", "--nodes", "8")
        printed = json.loads(run("s3", "env", "--json"))
        yield Access(printed["endpoint"], printed["access_key"], printed["secret_key"])
    finally:
        run("cluster", "down")


def _upload_rate(access, key, data):
    os.sync()
    warm_page_cache(4 * len(data))
    began = time.perf_counter()
    with open_request(access, "PUT", key, {"Content-Length": str(len(data))}) as connection:
        connection.sendall(data)
        if not connection.recv(100).startswith(b"HTTP/1.1 200"):
            raise RuntimeError("The gateway refused the put.")
    return len(data) / (time.perf_counter() - began)


def _turn(python, home, access):
    command = [python, "-c", _TIME_CLIENT, home, Path(__file__).resolve().parent]
    rates = json.loads(subprocess.check_output(command, cwd=home.parent))
    rates["S3 put, large"] = _upload_rate(access, "large", (home.parent / "large").read_bytes())
    time.sleep(1)
    rates["S3 get, large"] = statistics.median(download_rate(access, "large", SIZES["large"]) for _ in range(3))
    rates["S3 get, 16 medium at once"] = download_rate(access, "medium", SIZES["medium"], clients=16)
    return rates


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python")
    parser.add_argument("--turns", type=int, default=7)
    options = parser.parse_args()
    pythons = {"this": sys.executable, "other": options.python}
    rates = {name: defaultdict(list) for name in pythons}
    with tempfile.TemporaryDirectory(prefix="bench-") as scratch, ExitStack() as stack:
        directory = Path(scratch)
        for key, size_bytes in SIZES.items():
            (directory / key).write_bytes(os.urandom(size_bytes))
        accesses = {name: stack.enter_context(_cluster_of(pythons[name], directory / name)) for name in pythons}
        for turn in range(options.turns):
            for name in sorted(pythons, reverse=turn % 2 == 1):
                for case, rate in _turn(pythons[name], directory / name, accesses[name]).items():
                    rates[name][case].append(rate)
    for case, ours in rates["this"].items():
        theirs = rates["other"][case]
        ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
        print(
            f"{case}: {statistics.median(ours) / 1e6:.1f} against {statistics.median(theirs) / 1e6:.1f} MB/s; "
            f"median ratio {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
