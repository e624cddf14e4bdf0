"""The short model test, and tests that the model can reject a read."""

import asyncio

import pytest
from model.clients import Clients
from model.judge import Judge, Truth
from model.model import Model
from model.nemesis import KINDS
from model.run import BUCKETS, open_cluster, run_model_test


def test_status_is_true_of_a_dead_disk_that_nobody_reads(launcher, tmp_path):
    async def judge_it(cluster):
        clients = Clients(cluster.home, list(BUCKETS), keys=0)
        await clients.put_cold_objects(seed=1)
        judge = Judge(cluster, clients, seed=1)
        before = await judge.await_true_status(Truth(), idle=True)
        cluster.disk("node-1").fail_reads()
        return before, await judge.await_true_status(Truth(unable_to_serve={"node-1"}), idle=True)

    with open_cluster(launcher, tmp_path, seed=1) as cluster:
        cluster.pause_repair()
        before, after = asyncio.run(judge_it(cluster))
    assert after.objects.healthy < before.objects.healthy


@pytest.mark.timeout(600)
def test_every_kind_of_fault_under_load(launcher, tmp_path):
    def enough(_, operations, faults):
        return operations >= 500 and faults.keys() == set(KINDS)

    figures = run_model_test(launcher, tmp_path, 1, enough, keys=20, tasks=1)
    assert figures["rounds with a mixing node"] and figures["judged"]["reads"] and figures["objects at the end"]
    assert figures["by kind"].keys() >= {"resume a put", "resume a get", "copy or move", "sync"}


def model_of(*values):
    """The n-th write lasts from 10n to 10n + 1."""
    model = Model()
    for number, value in enumerate(values):
        model.acknowledged(model.begin("key", value, 10 * number), 10 * number + 1)
    return model


@pytest.mark.parametrize(
    ("written", "seen", "violation"),
    [([b"a"], None, "lost"), ([b"a", b"b"], b"a", "wrong read"), ([b"a", None], b"a", "resurrected")],
)
def test_the_model_rejects_an_impossible_read(written, seen, violation):
    model = model_of(*written)
    model.check_read("key", written[-1], 50, 51)
    with pytest.raises(AssertionError, match=violation):
        model.check_read("key", seen, 50, 51)


def test_a_write_in_doubt_may_show_but_not_come_and_go():
    model = model_of(b"a")
    model.in_doubt(model.begin("key", b"b", 5), 6)
    model.check_read("key", b"a", 7, 8)
    model.check_read("key", b"b", 9, 10)
    with pytest.raises(AssertionError, match="wrong read"):
        model.check_read("key", b"a", 11, 12)


def test_a_refused_write_must_never_show():
    model = model_of(b"a")
    model.refused("key", model.begin("key", b"b", 5))
    with pytest.raises(AssertionError, match="wrong read"):
        model.check_read("key", b"b", 7, 8)
