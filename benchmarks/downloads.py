"""Downloads: what an outage costs, the gateway's memory under slow clients, and the speed of healthy gets. Linux only.

python benchmarks/downloads.py outage [--seconds 50] [--mbit 80]
python benchmarks/downloads.py slow [--clients 100] [--kib-per-second 100] [--seconds 20]
python benchmarks/downloads.py speed --against PYTHON [--turns 7]

`outage` uses the deployment of sites.py, and needs what that needs. PYTHON has another release of Planaria installed.
"""

import argparse
import asyncio
import hashlib
import json
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from integration.deployment.guide import deployed
from integration.gateway.rig import Access
from support.harness import KIB, MIB, noise, running, until

OBJECT_BYTES = 100 * MIB
# The laptop stands in Paris, so all four of these streams cross its site's link.
REMOTE_NODES = ["lyon-1", "lyon-2", "milan-1", "milan-2"]

_TIME_GETS = """
import json, sys, time
from planaria.client import Client

with Client(sys.argv[1]) as client:
    client.get("default/small")
    rates = {}
    for key, count in (("large", 2), ("medium", 20), ("small", 200)):
        began = time.perf_counter()
        size = sum(client.get_file(f"default/{key}", "/dev/null").size for _ in range(count))
        rates[key] = size / (time.perf_counter() - began)
print(json.dumps(rates))
"""


def _check(holds, what):
    if not holds:
        raise RuntimeError(f"The benchmark expected that {what}.")


def _get_across_sites(sites, data, outage_seconds, cut_site):
    """The bytes that left the other sites for one get, which loses a site's link when 80% has been written."""
    written = [0]

    def sent_bytes():
        return sites.network.bytes_out_of("lyon") + sites.network.bytes_out_of("milan")

    path = sites.directory / "out"
    before = sent_bytes()
    with sites.client_at("laptop", retry_for=600) as client, ThreadPoolExecutor(1) as pool:
        get = pool.submit(client.get_file, "default/large", path, nodes=REMOTE_NODES, progress=written.append)
        until(lambda: written[-1] >= 0.8 * len(data) or get.done(), seconds=600, poll_seconds=0.002)
        with sites.network.cut_off(cut_site) if cut_site else nullcontext():
            time.sleep(outage_seconds)
            _check(not cut_site or not get.done(), "the outage holds the get up")
        returned_at = time.monotonic()
        get.result()
    _check(path.read_bytes() == data, "the get is correct")
    return sent_bytes() - before, time.monotonic() - returned_at


def outage(directory, options):
    data = noise(OBJECT_BYTES)
    with deployed(directory) as sites:
        sites.set_controls(paused=True)
        sites.client.put("default/large", data)
        with sites.network.throttled(options.mbit * 10**6, queue_bytes=256 * KIB):
            healthy_bytes, healthy_seconds = _get_across_sites(sites, data, 0, None)
            print(f"no outage: {healthy_bytes / MIB:.1f} MiB on the links; the last 20% take {healthy_seconds:.1f} s")
            for site in ("paris", "milan"):
                until(lambda: all(node.state == "up" for node in sites.status().nodes), "all nodes to be up")
                sent_bytes, seconds = _get_across_sites(sites, data, options.seconds, site)
                extra_mib = (sent_bytes - healthy_bytes) / MIB
                print(
                    f"{site} cut off for {options.seconds} s: {extra_mib:.1f} MiB more, "
                    f"{extra_mib / len(REMOTE_NODES):.1f} MiB a stream; it ends {seconds:.1f} s after the outage"
                )


def _resident_mib(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def _request(access, key, receive_buffer_bytes=None):
    connection = socket.socket()
    if receive_buffer_bytes:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer_bytes)
    connection.connect(access.address)
    connection.sendall(access.raw_head("GET", f"/default/{key}", {"Connection": "close"}))
    return connection


def _s3_rate(access, key, size_bytes, clients=1):
    """In bytes a second, of so many downloads at once together."""

    def download(_):
        buffer = bytearray(MIB)
        with _request(access, key) as connection:
            _check(sum(iter(lambda: connection.recv_into(buffer), 0)) > size_bytes, "the body is complete")

    began = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        list(pool.map(download, range(clients)))
    return clients * size_bytes / (time.perf_counter() - began)


async def _slow_download(access, data, options, stop):
    """Returns how many bytes it has received."""
    reader, writer = await asyncio.open_connection(sock=_request(access, "large", 64 * KIB))
    _check((await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200"), "the download begins")
    digest = hashlib.md5()
    received_bytes = 0
    while not stop.is_set():
        piece = await reader.readexactly(options.kib_per_second * KIB)
        digest.update(piece)
        received_bytes += len(piece)
        await asyncio.sleep(1)
    writer.close()
    _check(digest.digest() == hashlib.md5(memoryview(data)[:received_bytes]).digest(), "the bytes are correct")
    return received_bytes


def slow(directory, options):
    data = noise(2 * OBJECT_BYTES)

    async def under_load(access):
        stop = asyncio.Event()
        clients = asyncio.gather(*(_slow_download(access, data, options, stop) for _ in range(options.clients)))
        await asyncio.sleep(options.seconds)
        rate = await asyncio.to_thread(_s3_rate, access, "large", len(data))
        stop.set()
        return rate, await clients

    with running(directory, 8, gateway=True) as cluster:
        cluster.client.put("default/large", data)
        access = Access.to(cluster)
        pid = cluster.local.pid("gateway")
        print(f"the gateway at first: {_resident_mib(pid):.0f} MiB")
        print(f"a fast download alone: {_s3_rate(access, 'large', len(data)) / 1e6:.0f} MB/s")
        rate, received = asyncio.run(under_load(access))
        print(f"a fast download beside {options.clients} slow ones: {rate / 1e6:.0f} MB/s")
        print(f"the slow ones received from {min(received) / MIB:.1f} to {max(received) / MIB:.1f} MiB each")
        print(f"the gateway at its peak: {_resident_mib(pid, 'VmHWM'):.0f} MiB")
        time.sleep(20)
        print(f"20 s after they have left: {_resident_mib(pid):.0f} MiB")


@contextmanager
def _cluster_of(python, home, files):
    """A local cluster that runs another interpreter's release, with these files. Yields the access to its gateway."""

    def run(*arguments):
        command = [python, "-m", "planaria.cli", *map(str, arguments)]
        environment = os.environ | {"PLANARIA_HOME": str(home)}
        return subprocess.run(command, env=environment, cwd=home.parent, check=True, capture_output=True).stdout

    try:
        run("cluster", "up")
        for file in files:
            run("put", file, f"default/{file.name}")
        printed = json.loads(run("s3", "env", "--json"))
        yield Access(printed["endpoint"], printed["access_key"], printed["secret_key"])
    finally:
        run("cluster", "down")


def speed(directory, options):
    sizes = {"large": 512 * MIB, "medium": 16 * MIB, "small": 4 * KIB}
    for key, size_bytes in sizes.items():
        (directory / key).write_bytes(os.urandom(size_bytes))
    pythons = {"this": sys.executable, "other": options.against}
    rates = {name: defaultdict(list) for name in pythons}
    with ExitStack() as stack:
        files = [directory / key for key in sizes]
        accesses = {name: stack.enter_context(_cluster_of(pythons[name], directory / name, files)) for name in pythons}
        for turn in range(options.turns):
            for name in sorted(pythons, reverse=turn % 2 == 1):
                printed = subprocess.check_output([pythons[name], "-c", _TIME_GETS, directory / name], cwd=directory)
                for key, rate in json.loads(printed).items():
                    rates[name][f"client, {key}"].append(rate)
                rates[name]["S3, large"].append(_s3_rate(accesses[name], "large", sizes["large"]))
                rates[name]["S3, 16 medium at once"].append(_s3_rate(accesses[name], "medium", sizes["medium"], 16))
    for case, ours in rates["this"].items():
        theirs = rates["other"][case]
        ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
        print(
            f"{case}: {statistics.median(ours) / 1e6:.1f} against {statistics.median(theirs) / 1e6:.1f} MB/s; "
            f"median ratio {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    parsers = {measure: commands.add_parser(measure.__name__) for measure in (outage, slow, speed)}
    for measure, command in parsers.items():
        command.set_defaults(measure=measure)
    parsers[outage].add_argument("--seconds", type=int, default=50)
    parsers[outage].add_argument("--mbit", type=int, default=80)
    parsers[slow].add_argument("--clients", type=int, default=100)
    parsers[slow].add_argument("--kib-per-second", type=int, default=100)
    parsers[slow].add_argument("--seconds", type=int, default=20)
    parsers[speed].add_argument("--against", required=True, metavar="PYTHON")
    parsers[speed].add_argument("--turns", type=int, default=7)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bench-") as directory:
        options.measure(Path(directory), options)


if __name__ == "__main__":
    main()
