"""What the conversion of a bucket sends between sites, by the links' own counters. It needs root.

python benchmarks/conversion.py [ROW...]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from random import Random
from typing import NamedTuple

from site_cluster import SiteCluster, site_cluster

THREE_SITES = (3, 3, 2)
LARGE = (1, 64 << 20)
SMALL = (1000, 100_000)


class Row(NamedTuple):
    sites: tuple[int, ...]  # the number of nodes on each
    objects: tuple[int, int]  # how many, and their size
    old: str
    new: str


ROWS = [
    Row(THREE_SITES, LARGE, "4+4", "6+2"),
    Row(THREE_SITES, LARGE, "6+2", "4+4"),
    Row(THREE_SITES, SMALL, "4+4", "6+2"),
    Row((4, 4), LARGE, "4+4", "6+2"),
    Row((1,) * 8, LARGE, "4+4", "6+2"),
]


def measure(cluster: SiteCluster, bucket: str, row: Row) -> tuple[float, float, float]:
    """The forecast, the traffic on the links, and that of a `cp` to a new bucket from the first site, in objects."""
    count, size = row.objects
    client = cluster.client
    objects = {f"{bucket}/{number}": Random(number).randbytes(size) for number in range(count)}
    client.create_bucket(bucket, row.old)
    client.create_bucket(f"{bucket}-copy", row.new)
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(client.put, objects, objects.values()))
    at_start = cluster.network.bytes_between_sites()
    client.copy_folder(f"{bucket}/", f"{bucket}-copy/")
    after_copy = cluster.network.bytes_between_sites()
    forecast = client.convert_bucket(bucket, row.new)
    at_end = cluster.network.bytes_between_sites()
    if any(client.get(address) != data for address, data in objects.items()):
        raise RuntimeError("An object has changed.")
    total = count * size
    return forecast.cross_site_bytes / total, (at_end - after_copy) / total, (after_copy - at_start) / total


def main() -> None:
    rows = [ROWS[int(number)] for number in sys.argv[1:]] or ROWS
    print("| Nodes on each site | Objects | Conversion | Forecast | Measured | `cp -r` to a new bucket |")
    for sites in dict.fromkeys(row.sites for row in rows):
        nodes = {f"s{site}": [f"s{site}-{number}" for number in range(count)] for site, count in enumerate(sites)}
        with site_cluster(nodes) as cluster:
            for number, row in enumerate(rows):
                if row.sites == sites:
                    figures = " | ".join(f"{figure:.3f}" for figure in measure(cluster, f"b{number}", row))
                    objects = f"{row.objects[0]:,} of {row.objects[1]:,} bytes"
                    print(f"| {sites} | {objects} | {row.old} to {row.new} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
