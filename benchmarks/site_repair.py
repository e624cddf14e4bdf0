"""The traffic between sites for repairs and gets at 4+4, beside Reed-Solomon's and the limit.

Each host is a network namespace, so this needs root, iproute2 and nftables. The traffic is read from the links'
counters: every Ethernet frame from one site to another, in both directions, while the repair or the get runs.
docs/performance.md gives the method.
"""

import argparse
import json
import random
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pytest
from planaria.codec.code import Code
from planaria.codec.site_costs import RepairCost, repair_cost
from site_cluster import SiteCluster, site_cluster

MIB = 1 << 20
CODE = Code.at(4, 4)
SMALL_BYTES = 100_000

LAYOUTS = {
    "3, 3, 2": {
        "paris": ["paris-1", "paris-2", "paris-3"],
        "lyon": ["lyon-1", "lyon-2", "lyon-3"],
        "milan": ["milan-1", "milan-2"],
    },
    "one a site": {f"site{number}": [f"node-{number}"] for number in range(1, 9)},
}


class Row(NamedTuple):
    layout: str
    label: str
    lost: tuple[str, ...]  # None of them is on the coordinator's site, so its messages to newcomers cross too.

    @property
    def calculated(self) -> RepairCost:
        sites = LAYOUTS[self.layout].values()
        newcomers = [len(set(nodes).intersection(self.lost)) for nodes in sites]
        return repair_cost(CODE, [len(nodes) - lost for nodes, lost in zip(sites, newcomers, strict=True)], newcomers)


ROWS = {
    "one": Row("3, 3, 2", "one", ("lyon-2",)),
    "two-together": Row("3, 3, 2", "two on one site", ("lyon-1", "lyon-3")),
    "two-apart": Row("3, 3, 2", "two on two sites", ("lyon-2", "milan-1")),
    "site": Row("3, 3, 2", "a site of three", ("lyon-1", "lyon-2", "lyon-3")),
    "spread-one": Row("one a site", "one", ("node-5",)),
    "spread-two": Row("one a site", "two", ("node-3", "node-7")),
}
GET = "get"
STAGES = {"fresh": "Fresh", "aged": "After repairs", "small": "Small objects", "rs": "--point rs"}

Figures = dict[str, dict[str, float]]  # in objects, by row or reader, and then by stage


class Load(NamedTuple):
    object_bytes: int = 64 * MIB
    earlier_repairs: int = 20
    small_objects: int = 1000


class Run:
    """The measurements on one cluster."""

    def __init__(self, cluster: SiteCluster, rows: Sequence[str], load: Load, figures: Figures) -> None:
        self._cluster = cluster
        self._rows = [name for name in rows if name != GET]
        self._has_gets = GET in rows
        self._load = load
        self._figures = figures
        self._rng = random.Random(0)
        self._stored: dict[str, bytes] = {}
        cluster.shell("planaria bucket create default --code 4+4; planaria bucket create plain --code 4+4 --point rs")
        if self._has_gets:
            cluster.network.add_behind_nat("home", "lyon")
            cluster.start_gateway("lyon-3")

    def fresh(self) -> None:
        for name in self._rows:
            self._store("default", 1, self._load.object_bytes)
            self._measure_repair(name, "fresh")
        if self._has_gets:
            self._store("default", 1, self._load.object_bytes)
            self._measure_gets("fresh")
            self._measure_thin_get()

    def aged(self) -> None:
        """One object goes through random losses of one to three shards, and then through the rows."""
        self._store("default", 1, self._load.object_bytes)
        for _ in range(self._load.earlier_repairs):
            self._cluster.replace_disks(self._rng.sample(self._cluster.nodes, self._rng.choice([1, 1, 2, 2, 3])))
            self._cluster.repair()
        for name in self._rows:
            self._measure_repair(name, "aged")
        if self._has_gets:
            self._cluster.replace_disks(self._cluster.nodes_by_site["lyon"])
            self._cluster.repair()
            self._measure_gets("aged")

    def small(self) -> None:
        if self._rows:
            self._store("default", self._load.small_objects, SMALL_BYTES)
        for name in self._rows:
            self._measure_repair(name, "small")

    def rs(self) -> None:
        if self._rows:
            self._store("plain", 1, self._load.object_bytes)
        for name in self._rows:
            self._measure_repair(name, "rs")

    def _store(self, bucket: str, count: int, size_bytes: int) -> None:
        """In place of all that was stored before."""
        client = self._cluster.client
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(client.delete, self._stored))
            self._stored = {f"{bucket}/{number}": self._rng.randbytes(size_bytes) for number in range(count)}
            list(pool.map(client.put, self._stored, self._stored.values()))

    def _measure_repair(self, name: str, stage: str) -> None:
        lost = ROWS[name].lost
        self._cluster.replace_disks(lost)
        self._measure(name, stage, self._cluster.repair)
        sources = [*lost, *(node for node in self._cluster.nodes if node not in lost)][: CODE.k]
        with ThreadPoolExecutor(16) as pool:
            read = pool.map(lambda address: self._cluster.client.get(address, nodes=sources), self._stored)
            if list(read) != list(self._stored.values()):
                raise RuntimeError("The regenerated shards gave other bytes.")

    def _measure_gets(self, stage: str) -> None:
        """Each from Lyon, which holds three shards, by a process that has not read before."""
        cluster = self._cluster
        [(address, data)] = self._stored.items()

        def by_command() -> bytes:
            cluster.shell(f"${{INSIDE}}home planaria get {address} copy")
            return (cluster.directory / "copy").read_bytes()

        def by_library() -> bytes:
            with cluster.client_at("lyon-2") as client:
                return client.get(address)

        cluster.restart_gateway("lyon-3")
        with cluster.s3_client("home", gateway="lyon-3") as s3:
            bucket, key = address.split("/")
            readers = {
                "the command, behind NAT": by_command,
                "Python, on a node's machine": by_library,
                "S3, through a gateway": lambda: s3.get_object(Bucket=bucket, Key=key)["Body"].read(),
            }
            for reader, read in readers.items():
                if self._measure(reader, stage, read) != data:
                    raise RuntimeError("The get gave other bytes.")

    def _measure_thin_get(self) -> None:
        [address] = self._stored
        with self._cluster.network.throttled(8_000_000, 256_000), self._cluster.client_at("lyon-2") as client:
            self._measure("Python, on links of 1 MB/s", "fresh", lambda: client.get(address))

    def _measure(self, name: str, stage: str, work: Callable[[], object]) -> object:
        before_bytes = self._cluster.network.bytes_between_sites()
        result = work()
        crossed_bytes = self._cluster.network.bytes_between_sites() - before_bytes
        share = crossed_bytes / sum(map(len, self._stored.values()))
        self._figures.setdefault(name, {})[stage] = share
        print(f"  {name}, {stage}: {share:.4f}", file=sys.stderr, flush=True)
        return result


def measure(rows: Sequence[str], stages: Sequence[str], load: Load, figures: Figures) -> None:
    """Adds each figure as soon as it has it."""
    for layout, nodes_by_site in LAYOUTS.items():
        on_layout = [name for name in rows if (ROWS["one"] if name == GET else ROWS[name]).layout == layout]
        if on_layout and stages:
            with site_cluster(nodes_by_site) as cluster:
                run = Run(cluster, on_layout, load, figures)
                for stage in stages:
                    getattr(run, stage)()


def print_figures(figures: Figures, load: Load) -> None:
    def measured(name: str) -> str:
        return "".join(f"{figures[name][stage]:15.3f}" if stage in figures[name] else " " * 15 for stage in STAGES)

    print(
        f"Traffic between sites, in objects of {load.object_bytes // MIB} MiB. The second column follows "
        f"{load.earlier_repairs} earlier repairs, and the third is of {load.small_objects:,} objects of 100 kB."
    )
    print(f"{'':34}{'Measured on the links':60}{'Calculated, without headers':>30}")
    print(f"{'':34}{''.join(f'{heading:>15}' for heading in STAGES.values())}{'Reed-Solomon':>15}{'Limit':>15}")
    for name, row in ROWS.items():
        if name in figures:
            cost = row.calculated
            label = f"{row.layout}: {row.label}"
            print(f"{label:34}{measured(name)}{float(cost.reed_solomon):15.3f}{float(cost.limit):15.3f}")
    for reader in (name for name in figures if name not in ROWS):
        print(f"{f'Get: {reader}':34}{measured(reader)}{'':15}{1 / CODE.k:15.3f}")


def plot(figures: Figures, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = {name: row for name, row in ROWS.items() if name in figures}
    bars = {
        "Planaria, measured on the links": ("#1b7f6b", [figures[name].get("fresh") for name in rows]),
        "The same after earlier repairs": ("#8fd0c0", [figures[name].get("aged") for name in rows]),
        "Reed-Solomon with the nearest shards, calculated": (
            "#b8b8b8",
            [float(row.calculated.reed_solomon) for row in rows.values()],
        ),
    }
    figure = Figure(figsize=(8, 1.4 + 0.7 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for position, (label, (colour, shares)) in enumerate(bars.items()):
        known = {number + (position - 1) * 0.27: share for number, share in enumerate(shares) if share is not None}
        drawn = axes.barh(list(known), list(known.values()), 0.25, color=colour, label=label)
        axes.bar_label(drawn, fmt="%.3f", padding=3, fontsize=8)
    limits = [float(row.calculated.limit) for row in rows.values()]
    tops = [number - 0.46 for number in range(len(rows))]
    axes.vlines(limits, tops, [top + 0.92 for top in tops], color="black", linewidth=1.2, label="The limit, calculated")
    axes.set_yticks(range(len(rows)), [f"Shards lie {row.layout}\nLost: {row.label}" for row in rows.values()])
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.set_xlabel("Sent between sites for one repair at 4+4, in objects")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def run_all(load: Load) -> None:
    figures: Figures = {}
    try:
        measure([*ROWS, GET], list(STAGES), load, figures)
        print_figures(figures, load)
    except pytest.skip.Exception as skipped:  # which is how the tests' code reports what the system lacks
        print(f"This part is left out, because it {skipped.msg}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=[*ROWS, GET], default=[*ROWS, GET], help="run only these")
    parser.add_argument("--stages", nargs="*", choices=list(STAGES), default=list(STAGES), help="run only these")
    parser.add_argument("--results", type=Path, metavar="FILE", help="add to the figures in this JSON file")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the repairs")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed
    figures: Figures = json.loads(options.results.read_text()) if options.results and options.results.exists() else {}
    try:
        measure(options.rows, options.stages, Load(), figures)
    except pytest.skip.Exception as skipped:
        sys.exit(f"This benchmark {skipped.msg}")
    finally:
        if options.results:
            options.results.write_text(json.dumps(figures, indent=2))
    print_figures(figures, Load())
    if options.plot:
        plot(figures, options.plot)


if __name__ == "__main__":
    main()
