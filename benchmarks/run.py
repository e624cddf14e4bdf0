"""Planaria beside its peers, in one run. Linux only. docs/performance.md gives the method.

Name some parts to run only those. Data goes under TMPDIR, which must be on a real disk with 10 GB free.
"""

import argparse
import fcntl
import os
import socket
import struct
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import failover
import growth
import kernel
import scrub_limit
import systems
import table
import uplink
from stores.base import MIB
from stores.ceph import Ceph
from stores.floor import Floor
from stores.product import Planaria
from stores.tahoe import Tahoe

import codec

STORES = {"floor": Floor, "planaria": Planaria, "ceph": Ceph, "tahoe": Tahoe}
PARTS = [
    "kernel",
    "codec",
    *STORES,
    "uplink",
    "growth",
    "failover",
    "scrub",
    "downloads",
    "sites",
    "site-repair",
    "transfers",
    "jobs",
    "idle",
]

_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1


def isolate() -> None:
    """Run again with no network but loopback, since Tahoe-LAFS listens on every address that there is.

    As the first process of a new namespace, this one also takes all the daemons with it, however it ends.
    """
    if os.getpid() == 1 and "PLANARIA_BENCH_ISOLATED" in os.environ:
        with socket.socket() as link:
            fcntl.ioctl(link, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        return
    unshare = ["unshare", "--net", "--pid", "--kill-child", "--mount-proc"]
    if os.geteuid() != 0:
        unshare.append("--map-root-user")
    try:
        subprocess.run([*unshare, "true"], check=True)
    except (OSError, subprocess.CalledProcessError):
        sys.exit("The benchmark needs Linux's namespaces, and `unshare` gave none. Run it as root.")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled already
    os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], {**os.environ, "PLANARIA_BENCH_ISOLATED": "1"})


def heading(text: str) -> None:
    print(f"\n== {text}", flush=True)


def compare_stores(names: list[str], load: systems.Load, plot: Path | None) -> None:
    heading(f"Eight nodes at 4+4: objects of {load.object_bytes // MIB} MiB, and of 4 KiB with 16 in flight")
    columns = {}
    for name in names:
        kind = STORES[name]
        if command := kind.how_to_install():
            print(f"{table.COLUMNS[name]}: not installed, so left out. Install it with: {command}")
            continue
        print(f"Running {name} {kind.version()}".rstrip(), flush=True)
        columns |= systems.measure(name, kind, load)
    table.print_table(columns)
    if plot and {"planaria", "ceph"} <= columns.keys():
        table.plot(columns, plot)
    elif plot:
        print("There is no plot without both Planaria and Ceph.")


def thin_uplinks(object_bytes: int) -> None:
    heading(f"Repair of {object_bytes // MIB} MiB with each helper's uplink at {uplink.BYTES_PER_SECOND / 1e6:g} MB/s")
    for row in uplink.measure(object_bytes):
        ratio = row.seconds / row.minimum_seconds
        print(
            f"--point {row.point}, {row.lost} lost: {row.seconds:5.2f} s, {ratio:.2f} times the "
            f"minimum of {row.minimum_seconds:.2f} s at this rate"
        )


def tenfold(load: systems.Load) -> None:
    heading("Ten times the work")
    for less, more in growth.measure(load.object_bytes, 2 * load.small_objects):
        for row in (less, more):
            print(
                f"{row.objects:6,} of {row.object_bytes // 1024:9,} KiB: put {row.put_seconds:5.2f} s, get "
                f"{row.get_seconds:5.2f} s; peak MiB: client {row.client_mib:.0f}, daemons {row.daemons_mib:.0f}"
            )
        print(
            f"  put {more.put_seconds / less.put_seconds:.1f} times, get {more.get_seconds / less.get_seconds:.1f}; "
            f"memory: client {more.client_mib / less.client_mib:.2f} times, "
            f"daemons {more.daemons_mib / less.daemons_mib:.2f}"
        )


def silent_node(runs: int) -> None:
    heading("One of eight nodes goes silent")
    print(f"{'':14}{'All up, s':>12}{'One silent, s':>15}")
    for row in failover.measure(runs):
        print(f"{row.call:14}{row.healthy_seconds:12.3f}{row.silent_seconds:15.3f}")


def limited_scrub(object_bytes: int) -> None:
    heading(f"Scrub of {object_bytes // MIB} MiB with each node limited to {scrub_limit.BYTES_PER_SECOND // MIB} MiB/s")
    result = scrub_limit.measure(object_bytes)
    ratio = result.seconds / result.minimum_seconds
    print(f"{result.seconds:.2f} s, {ratio:.2f} times the minimum of {result.minimum_seconds:.2f} s at this rate")


def three_sites() -> None:
    heading("Three sites")
    import sites  # only these last parts need pytest and the tests' code

    sites.main()


def between_sites(*, quick: bool) -> None:
    heading("Traffic between sites")
    import site_repair  # needs pytest and the tests' code too

    site_repair.run_all(
        site_repair.Load(16 * MIB, earlier_repairs=2, small_objects=50) if quick else site_repair.Load()
    )


def slow_clients(*, quick: bool) -> None:
    heading("Slow downloads through the gateway")
    import slow_downloads

    slow_downloads.main(["--clients", "10", "--seconds", "2"] if quick else [])


def interrupted_transfers(*, quick: bool) -> None:
    heading("Puts and gets through outages")
    import transfer_outages

    transfer_outages.main(["get-s3"] if quick else [])


def interrupted_jobs(*, quick: bool) -> None:
    heading("Rounds, moves and rescues through outages")
    import repair_outages

    repair_outages.main(list(repair_outages.TRIALS)[:1] if quick else [])


def idle_cluster(*, quick: bool) -> None:
    heading("An idle cluster on three sites")
    import idle_traffic

    idle_traffic.main(["--seconds", "20"] if quick else [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="small sizes and one run, to see that it all runs")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ratios to Ceph")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    parts = [part for part in PARTS if part in (options.parts or PARTS)]
    load = systems.Load(16 * MIB, 50, runs=1, repairs=1) if options.quick else systems.Load()
    isolate()
    print(f"{os.cpu_count()} cores, with a load of {os.getloadavg()[0]:.1f} before the start")
    for name, module, peers in (("kernel", kernel, ["pyeclib"]), ("codec", codec, ["pyeclib", "zfec"])):
        if name in parts:
            heading(module.__doc__.splitlines()[0])
            if all(map(find_spec, peers)):
                module.main()
            else:
                print(f"A peer is not installed, so this is left out. Install it with: pip install {' '.join(peers)}")
    if stores := [part for part in parts if part in STORES]:
        compare_stores(stores, load, options.plot)
    if "uplink" in parts:
        thin_uplinks(load.object_bytes // 2)
    if "growth" in parts:
        tenfold(load)
    if "failover" in parts:
        silent_node(load.runs)
    if "scrub" in parts:
        limited_scrub(load.object_bytes // 4)
    if "downloads" in parts:
        slow_clients(quick=options.quick)
    if "sites" in parts:
        three_sites()
    if "site-repair" in parts:
        between_sites(quick=options.quick)
    if "transfers" in parts:
        interrupted_transfers(quick=options.quick)
    if "jobs" in parts:
        interrupted_jobs(quick=options.quick)
    if "idle" in parts:
        idle_cluster(quick=options.quick)


if __name__ == "__main__":
    main()
