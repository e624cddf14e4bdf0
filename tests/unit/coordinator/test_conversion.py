"""What a conversion decides: the new scheme, the nodes, the converters and the pace."""

import random
from dataclasses import replace
from itertools import combinations, permutations

import pytest
from msgspec import structs
from planaria.codec import Code
from planaria.coordinator.admin.conversion import _require_room, choose_scheme
from planaria.coordinator.catalog.conversions import with_scheme
from planaria.coordinator.catalog.segments import LayoutUsage
from planaria.coordinator.conversion import plan, schedule
from planaria.coordinator.conversion.batches import Blocked, TooLarge, plan_batch
from planaria.coordinator.model.cluster_view import ClusterView
from planaria.coordinator.model.layout import Layout, SegmentRecord, Slot
from planaria.coordinator.model.registry import Registry
from planaria.protocol.errors import BadRequest, DiskFull
from planaria.protocol.formats.envelope import pack
from planaria.protocol.formats.records import Segment
from planaria.protocol.formats.registry import Controls, Entry, Scheme
from planaria.protocol.ids import new_id
from planaria.protocol.messages.conversion_api import ConvertBucket
from planaria.protocol.messages.node_api import RECODE
from unit.coordinator.machine_clusters import bucket_on, placer_of, record, view_of

MIB = 1 << 20
THREE_SITES = placer_of("abcdefgh", a="n0 n1 n2", b="n3 n4 n5", c="n6 n7")
OLD = bucket_on(THREE_SITES, Code.at(4, 4))


def converted(bucket, code, placement="spread", placer=THREE_SITES):
    return with_scheme(bucket, Scheme(code, placement), placer.plan(code, placement, placer.storing))


def layout_of(bucket):
    slots = tuple(Slot(b"", (record(name).identity,)) for _, name in bucket.groups[0])
    return Layout(bucket.id, 0, slots, bucket.label_for(bucket.scheme))


def page_of(*sizes):
    segments = (Segment(new_id(), OLD.id, "key", new_id(), new_id(), 0, OLD.code, size) for size in sizes)
    return [SegmentRecord(segment, layout_of(OLD), {}, live=True) for segment in segments]


def view_with(able=THREE_SITES.storing, **options):
    nodes = view_of(THREE_SITES, **options).by_name.values()
    return ClusterView(replace(node, features=(RECODE,) * (node.name in able)) for node in nodes)


@pytest.mark.parametrize("seed", range(100))
def test_the_converters_send_as_little_between_sites_as_any_would(seed):
    rng = random.Random(seed)
    names = [f"n{number}" for number in range(10)]
    site_of = {name: rng.choice("abcd") for name in names}
    sites = {site: " ".join(name for name in names if site_of[name] == site) for site in set(site_of.values())}
    placer = placer_of("abcdefghij", **sites)
    old, new = (Code.at(rng.randint(1, 5), rng.randint(1, 3), rng.choice(["ms", "mt", "rs"])) for _ in range(2))
    held, group = (tuple(enumerate(rng.sample(names, code.n))) for code in (old, new))
    able = rng.sample(names, rng.randint(1, 10))

    def cost(converting_sites):
        lacking = sum(max(0, old.k - sum(site_of[name] == site for _, name in held)) for site in converting_sites)
        sent = sum(site_of[name] not in converting_sites for _, name in group)
        return lacking * old.alpha / old.packets + sent * new.alpha / new.packets

    able_sites = {site_of[name] for name in able}
    least = min(cost(each) for count in range(1, len(able_sites) + 1) for each in combinations(able_sites, count))
    converters = plan.choose_converters(old, held, new, group, able, placer, turn=seed)
    assert sorted(target for each in converters for target in each.targets) == sorted(group)
    assert {each.node for each in converters} <= set(able)
    assert plan.traffic_of_recoding(old, new, converters, placer).between_sites == pytest.approx(least)


@pytest.mark.parametrize("seed", range(50))
def test_a_move_to_a_spread_group_keeps_as_many_shards_as_any_numbering_would(seed):
    rng = random.Random(seed)
    names = list("abcde")
    held = {name: set(rng.sample(range(5), rng.randint(0, 2))) for name in names}

    def kept(group):
        return sum(index in held[name] for index, name in group)

    group = plan.with_shards_in_place(tuple(enumerate(names)), held)
    assert [index for index, _ in group] == list(range(5)) and {name for _, name in group} == set(names)
    assert kept(group) == max(kept(enumerate(order)) for order in permutations(names))


def test_new_shards_never_lie_exactly_as_the_old_ones_do():
    new = structs.replace(converted(OLD, Code.at(6, 2)), groups=OLD.groups[:1])
    group = plan_batch(new, page_of(MIB), view_with(), THREE_SITES, turn=0).group
    assert set(group) != set(OLD.groups[0]) and {name for _, name in group} == THREE_SITES.storing


def test_a_batch_gets_every_shard_or_waits():
    with pytest.raises(Blocked, match="leaving: n7"):
        plan_batch(converted(OLD, Code.at(6, 2)), page_of(MIB), view_with(down={"n7"}), THREE_SITES, turn=0)
    batch = plan_batch(converted(OLD, Code.at(4, 3)), page_of(MIB), view_with(down={"n0"}), THREE_SITES, turn=0)
    assert {name for _, name in batch.group} == THREE_SITES.storing - {"n0"}


def test_a_batch_waits_sooner_than_depend_on_a_site_that_neither_code_needs():
    placer = placer_of("abcdefg", a="n0 n1 n2", b="n3 n4", c="n5 n6")
    new = bucket_on(placer, Code.at(3, 2))
    held = {"n0": {0}, "n3": {1}, "n5": {2}}

    def group_with(full):
        view = view_of(placer, free_bytes=dict.fromkeys(full, 0))
        return plan.choose_group(new, Code.at(2, 1), held, view, placer, shard_bytes=1, turn=0)

    assert group_with(["n6"]) and not group_with(["n5", "n6"])


def test_a_batch_takes_what_there_is_room_for():
    new = converted(OLD, Code.at(6, 2))
    view = view_with(free_bytes={"n3": 3 * MIB})
    assert len(plan_batch(new, page_of(*[6 * MIB] * 4), view, THREE_SITES, turn=0).records) == 2
    with pytest.raises(TooLarge, match="b/key"):
        plan_batch(new, page_of(60 * MIB, 1), view, THREE_SITES, turn=0)


def test_it_names_the_nodes_to_upgrade_if_none_can_convert():
    new = converted(OLD, Code.at(6, 2))
    with pytest.raises(Blocked, match="Upgrade any of n0"):
        plan_batch(new, page_of(MIB), view_with(able=()), THREE_SITES, turn=0)
    (converter,) = plan_batch(new, page_of(MIB), view_with(able={"n6"}), THREE_SITES, turn=0).converters
    assert converter.node == "n6"


def test_a_code_that_would_not_fit_is_refused_though_the_free_bytes_add_up():
    layouts = [LayoutUsage(layout_of(OLD), segments=1, size=400 * MIB)]  # 100 MiB on each node
    view = view_with(free_bytes={"n0": 30 * MIB})
    _require_room(converted(OLD, Code.at(6, 2)), layouts, view, THREE_SITES)
    _require_room(converted(OLD, Code.at(3, 4)), layouts, view, THREE_SITES)
    with pytest.raises(DiskFull, match="Nothing was changed"):
        _require_room(converted(OLD, Code.at(3, 5)), layouts, view, THREE_SITES)


@pytest.mark.parametrize(
    ("old", "asked", "expected"),
    [
        ((Code.at(4, 4, "rs"), "spread"), {"shape": (6, 2)}, (Code.at(6, 2, "rs"), "spread")),
        ((Code.at(3, 2), "latency"), {"point": "mt"}, (Code.at(3, 2, "mt"), "latency")),
        ((Code.at(4, 4, d=5), "spread"), {"shape": (4, 4)}, (Code.at(4, 4, d=5), "spread")),
        ((Code.at(4, 4, d=5), "spread"), {"placement": "latency"}, (Code.at(4, 4, d=5), "latency")),
        ((Code.at(4, 4), "spread"), {"placement": "cost"}, (Code.copies(), "cost")),
        ((Code.copies(), "cost"), {"placement": "spread"}, (Code.at(3, 3), "spread")),
        ((Code.copies(), "cost"), {"placement": "spread", "point": "rs"}, (Code.at(3, 3, "rs"), "spread")),
        ((Code.copies(), "cost"), {}, (Code.copies(), "cost")),
        ((Code.copies(), "cost"), {"shape": (2, 2)}, "add --placement"),
        ((Code.at(4, 4), "spread"), {"placement": "cost", "point": "rs"}, "takes no code"),
        ((Code.at(4, 4), "spread"), {"code": Code.at(2, 2), "point": "rs"}, "either the code"),
        ((Code.at(4, 4), "spread"), {"shape": (0, 2)}, r"0\+2"),
    ],
)
def test_what_is_not_asked_for_stays(old, asked, expected):
    bucket = structs.replace(OLD, code=old[0], placement=old[1])
    if isinstance(expected, str):
        with pytest.raises(BadRequest, match=expected):
            choose_scheme(bucket, ConvertBucket("b", **asked), node_count=6)
    else:
        assert choose_scheme(bucket, ConvertBucket("b", **asked), node_count=6) == Scheme(*expected)


def test_a_layout_keeps_its_code_and_its_plan_through_any_changes():
    history = [OLD]
    for code in (Code.at(6, 2), Code.at(2, 2), OLD.code, Code.at(6, 2), Code.at(1, 2)):
        history.append(converted(history[-1], code))
        registry = Registry().after([Entry("bucket", OLD.id, 1, pack(history[-1]))])
        for earlier in history:
            seen = registry.bucket_of(layout_of(earlier))
            assert (seen.scheme, seen.groups) == (earlier.scheme, earlier.groups)
            assert seen.label_for(seen.scheme) == layout_of(earlier).label
    assert [pack(bucket)[8] for bucket in history] == [1, 2, 2, 2, 2, 2]  # the record's format


def test_repair_comes_first_and_the_limit_is_shared():
    limited = Controls(limit_bytes_per_second=100_000)
    assert schedule.most_jobs(Controls(), is_repairing=True) == 0
    assert schedule.job_rate(Controls(), 2, is_repairing=False) is None
    assert schedule.job_rate(limited, 2, is_repairing=False) == 50_000
    assert schedule.job_rate(limited, 1, is_repairing=True) == 1_000


def test_a_segment_that_fails_every_batch_is_stepped_over_and_tried_again_later():
    current = schedule.LayoutPass()
    due = list("abcdefgh")
    for _ in range(20):
        batch = [each for each in due if each > current.cursor][: current.most_segments]
        if not batch:
            current.ended(now=0)
        elif "c" in batch:
            current.failed(batch, "it failed", now=0)
        else:
            due = [each for each in due if each not in batch]
            current.converted(batch[-1])
    assert (due, current.blocker) == (["c"], "it failed") and current.retry_at > 1
