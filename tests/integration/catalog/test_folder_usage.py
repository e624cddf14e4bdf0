"""The sums of `du`, against those of a plain list of what was stored."""

import random
from collections import defaultdict

from integration.catalog.catalog_fixture import BUCKET, begin, commit, delete, put
from msgspec import structs
from planaria.coordinator.catalog import folder_usage, objects, read_leases, uploads
from planaria.protocol.ids import new_id
from planaria.protocol.messages import client_api as api
from planaria.protocol.messages.usage_api import SumUsage, Usage

LETTERS = ["a", "b", "/", "/", "-", "%", "é", "\U0010ffff"]


def store_at_random(txn, rng):
    """Returns each key with a thing that is stored under it."""
    stored = []
    for key in sorted({"".join(rng.choices(LETTERS, k=rng.randint(1, 5))) for _ in range(150)}):
        size = rng.randrange(1 << 33)
        if rng.random() < 0.3:
            upload = uploads.create(txn, api.Upload(BUCKET.name, key, new_id()))
            part_count = rng.randrange(3)
            for number in range(1, part_count + 1):
                commit(txn, begin(txn, key, upload.id, number), size)
            stored.append((key, Usage(unfinished=1, unfinished_size=part_count * size)))
        if rng.random() < 0.2:
            info = put(txn, key, size + 1)
            lease = read_leases.ReadLease(info.version, "reader", 0)
            read_leases.hold(txn, new_id(), lease, objects.find(txn, BUCKET.id, key))
            delete(txn, key)
            stored.append((key, Usage(old_versions=1, old_size=size + 1)))
        if rng.random() < 0.7:
            put(txn, key, size)
            stored.append((key, Usage(1, size)))
    return stored


def expected(stored, name):
    folder = name if name.endswith("/") or not name else f"{name}/"
    usages = defaultdict(Usage)
    for key, usage in stored:
        if key.startswith(folder):
            subfolder, slash, _ = key.removeprefix(folder).partition("/")
            usages[folder + subfolder + slash if slash else folder] += usage
        elif key == name:
            usages[name] += usage
    return usages


def summed(snapshot, request):
    usages = defaultdict(Usage)
    while request.after is not None:
        page = folder_usage.sum_page(snapshot, request)
        for subfolder, usage in page.usages.items():
            usages[subfolder] += usage
        request = structs.replace(request, after=page.next)
    return usages


def test_everything_is_counted_once_with_any_folder_and_page_size(fixture):
    stored = fixture.write(store_at_random, random.Random(1))
    for name in ["", "a", "a/", "/", "//", "%", "é", "b/a", "\U0010ffff", "absent"]:
        for limit in (1, 7, 1000):
            assert fixture.read(summed, SumUsage(BUCKET.name, name, limit=limit)) == expected(stored, name)
    total = sum((usage for _, usage in stored), Usage())
    assert min(structs.astuple(total)) > 0
    assert fixture.read(summed, SumUsage(BUCKET.name, by_subfolder=False)) == {"": total}
