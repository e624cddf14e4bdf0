"""The runner, with tasks that hang, end at once, or are left without polls."""

import asyncio
import os
from types import SimpleNamespace

import pytest
from planaria.codec import Code
from planaria.node.tasks import runner
from planaria.node.threads import ThreadPool
from planaria.protocol.errors import NotFound, Unavailable
from planaria.protocol.formats.records import Segment, ShardMetadata
from planaria.protocol.messages.node_api import AuditTask, PollTask, StartTask


def test_a_repeated_start_needs_no_slot_and_a_cancelled_task_frees_its_own_before_it_ends(monkeypatch):
    started = []
    disk_responds = asyncio.Event()

    async def hang(task, spec):
        started.append(spec)
        task.ready.set()
        try:
            await disk_responds.wait()
        finally:
            await disk_responds.wait()

    async def fill_and_free():
        tasks = runner.TaskRunner(None)
        first, second = (StartTask(name * 32, 0, AuditTask([], name.encode()), None) for name in "ab")
        await tasks.start(first)
        await tasks.start(first)
        with pytest.raises(Unavailable, match="tasks already"):
            await tasks.start(second)
        assert not (await tasks.poll(PollTask(first.task, None, cancel=True))).done
        await tasks.start(second)
        disk_responds.set()
        await tasks.close()
        assert started == [first.spec, second.spec]

    monkeypatch.setattr(runner, "_TASK_LIMIT", 1)
    monkeypatch.setattr(runner, "_dispatch", hang)
    asyncio.run(fill_and_free())


def test_a_file_that_hangs_stalls_one_task_and_is_damaged_to_the_next(tmp_path):
    path = tmp_path / "shard"
    os.mkfifo(path)  # opening it blocks until there is a writer
    shard = ShardMetadata(Segment("", "", "", "", "a" * 32, 0, Code.copies(), 1 << 20), 0, 0, "b" * 32, b"")
    context = SimpleNamespace(
        disk=SimpleNamespace(reads=ThreadPool("read", threads=2)),
        settings=SimpleNamespace(disk_timeout_seconds=0.01),
        shard_source=lambda metadata: path,
    )

    async def audit_until(tasks, name, condition):
        await tasks.start(StartTask(name * 32, 0, AuditTask([shard], bytes(32)), None))
        while not condition(report := await tasks.poll(PollTask(name * 32, None))):
            pass
        return report

    async def audit_twice():
        tasks = runner.TaskRunner(context)
        stalled = await audit_until(tasks, "a", lambda report: (report.progress.disk_seconds or 0) > 0.1)
        assert not stalled.done
        second = await audit_until(tasks, "b", lambda report: report.done)
        assert second.failed == {0: "reading its file hangs"} and not second.error
        os.close(os.open(path, os.O_WRONLY))
        await tasks.close()

    asyncio.run(audit_twice())


def test_a_held_task_keeps_its_report_for_a_poll_whose_response_was_lost(monkeypatch):
    started = []

    async def finish_at_once(task, spec):
        started.append(spec)
        task.report.moved_bytes = 7

    async def poll_twice():
        tasks = runner.TaskRunner(None)
        request = StartTask("a" * 32, 0, AuditTask([], b""), None, hold_seconds=60)
        for _ in range(2):
            await tasks.start(request)
            report = await tasks.poll(PollTask(request.task, None))
            assert report.done and report.moved_bytes == 7
        assert len(started) == 1

    monkeypatch.setattr(runner, "_dispatch", finish_at_once)
    asyncio.run(poll_twice())


def test_a_task_that_is_not_polled_pauses_for_its_hold_and_is_then_forgotten(monkeypatch):
    clock = SimpleNamespace(now=0)

    async def move_bytes(task, spec):
        task.ready.set()
        while True:
            await task.throttle(1)
            task.report.moved_bytes += 1
            await asyncio.sleep(0)

    async def leave_alone():
        tasks = runner.TaskRunner(None)
        held, plain = "a" * 32, "b" * 32

        async def moves_after(seconds):
            clock.now += seconds
            await tasks.drop_orphans()
            report = tasks._running[held].task.report
            before = report.moved_bytes
            await asyncio.sleep(0.01)
            return report.moved_bytes > before

        await tasks.start(StartTask(held, 0, AuditTask([], b""), None, hold_seconds=60))
        await tasks.start(StartTask(plain, 0, AuditTask([], b""), None))
        assert await moves_after(29)
        assert not await moves_after(30)
        with pytest.raises(NotFound):
            await tasks.poll(PollTask(plain, None, wait_seconds=0.01))
        await tasks.poll(PollTask(held, None, hold_seconds=100, wait_seconds=0.01))
        assert await moves_after(0)
        assert not await moves_after(99)
        clock.now += 2
        await tasks.drop_orphans()
        with pytest.raises(NotFound):
            await tasks.poll(PollTask(held, None, wait_seconds=0.01))
        await tasks.close()

    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(runner, "_dispatch", move_bytes)
    asyncio.run(leave_alone())
