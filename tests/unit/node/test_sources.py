"""What a copy or a rescue does when a read fails. The source's responses are scripted."""

import asyncio
from types import SimpleNamespace

import pytest
from planaria.node.tasks import sources
from planaria.node.tasks.task import Task
from planaria.protocol.errors import Unreachable

URL = "http://source"


@pytest.fixture
def task(monkeypatch):
    monkeypatch.setattr(sources, "_RETRY_SECONDS", 0)
    monkeypatch.setattr(sources, "_FAILING_SECONDS", 0.05)
    task = Task(SimpleNamespace(http=None), 0, None, None)
    task.hold_seconds = 60
    task.grants = ["first"]
    task.report.moved_bytes = 1
    return task


def read_stripe(task, *, failures, answers=lambda: True):
    """Returns the stripe and the grant of the read that succeeded."""
    shared = sources.Sources(task)
    stream = sources.SourceStream(shared, URL, 0, None, SimpleNamespace(stripes=9))
    errors = iter(range(failures))

    async def read(stripe):
        if next(errors, None) is not None:
            raise Unreachable("it is silent")
        return stripe, stream._stream.grant

    async def ask_for_health(url):
        return answers()

    stream._stream.read = read
    shared._answers = ask_for_health
    return asyncio.run(stream.read(5))


def test_an_outage_is_reported_and_the_read_goes_on_with_the_latest_grant(task):
    reported = []

    def answers_the_third_time():
        reported.append([outage.url for outage in task.progress.read(0).outages])
        task.grants = ["renewed"]
        return len(reported) == 3

    assert read_stripe(task, failures=1, answers=answers_the_third_time) == (5, "renewed")
    assert reported == [[], [URL], [URL]]
    assert not task.progress.read(0).outages


def test_a_connection_that_is_reset_is_replaced(task):
    assert read_stripe(task, failures=1) == (5, "first")


@pytest.mark.parametrize(
    ("hold_seconds", "moved_bytes", "failures"),
    [(60, 1, 10**9), (60, 0, 1), (0, 1, 1)],
    ids=["it goes on failing", "it has served nothing", "the task has no hold"],
)
def test_a_source_that_answers_but_does_not_serve_is_named(task, hold_seconds, moved_bytes, failures):
    task.hold_seconds = hold_seconds
    task.report.moved_bytes = moved_bytes
    with pytest.raises(Unreachable):
        read_stripe(task, failures=failures)
    assert task.progress.failed_source == URL
