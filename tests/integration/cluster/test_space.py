"""What `du` and `status` say of space, against what can really be stored."""

from collections import Counter
from itertools import count

import pytest
from support.harness import KIB, MIB, noise, running, until

DISKS_MIB = {"large": [30, 30, 30, 30], "even": [8, 8, 8], "small": [8, 4, 4]}
OBJECT_BYTES = 512 * KIB


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    lines = [
        f"  {site}-{number}: {{domain: {site}, disk: {size}MiB}}\n"
        for site, sizes in DISKS_MIB.items()
        for number, size in enumerate(sizes)
    ]
    with running(tmp_path_factory.mktemp("home"), topology="".join(["nodes:\n", *lines]), paused=True) as cluster:
        yield cluster


def free_size(cluster):
    (bucket,) = cluster.status().buckets
    return bucket.free_size


def test_du_adds_up_subfolders(cluster):
    for key, size in {"a/1": 10, "a/b/2": 200, "a/b/c/3": 3000, "a-other": 4, "a": 50_000}.items():
        cluster.client.put(f"default/{key}", noise(size))
    report = cluster.json("du", "default/a")
    sizes = {entry["address"]: entry["size"] for entry in report["prefixes"]}
    assert sizes == {"default/a": 50_000, "default/a/": 10, "default/a/b/": 3200}
    assert (report["objects"], report["size"]) == (4, 53_210)
    assert cluster.cli("du").text.splitlines()[1].split()[:4] == ["default", "5", "52.0", "KiB"]
    cluster.cli("du", "absent", code=3)
    cluster.client.delete_folder("default")


def test_the_free_size_is_what_fits_with_no_more_than_three_shards_on_a_site(cluster):
    """The two smaller sites must take five shards of each stripe, so they limit it to 8 MiB for each shard."""
    until(lambda: free_size(cluster) == pytest.approx(32 * MIB, rel=0.02), "the nodes to report their room")
    for stored in count():
        cluster.client.put(f"default/{stored}", noise(OBJECT_BYTES))
        by_site = Counter(name.partition("-")[0] for name in cluster.holders(f"default/{stored}"))
        if sorted(by_site.values()) != [2, 3, 3]:
            break
    assert stored * OBJECT_BYTES == pytest.approx(32 * MIB, rel=0.1)
    until(lambda: free_size(cluster) < 3 * MIB, "the nodes to report that they are full")
