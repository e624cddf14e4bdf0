"""A newcomer leaves no task behind."""

import asyncio
from unittest import mock

import pytest
from planaria.node.tasks.newcomer import _feed
from planaria.node.tasks.round_receiver import Receiver
from planaria.protocol.errors import DiskFull
from planaria.protocol.transport.broadcast import Transmission


def test_a_probe_that_arrives_after_the_work_has_failed_starts_no_acknowledgement():
    task = mock.MagicMock(rerouted=asyncio.Event())
    probe = Transmission(helper=0, serial=1, number=0, chunk=b"").encode()

    async def tasks_started_by(receiver):
        await receiver.on_transmission(probe)
        return len(asyncio.all_tasks()) - 1

    async def before_and_after_the_failure():
        receiver = Receiver(task, mock.Mock(betas=[1], connect_seconds=1), position=0)
        before = await tasks_started_by(receiver)
        with pytest.raises(DiskFull):
            await _feed(task, receiver, mock.Mock(), mock.AsyncMock(side_effect=DiskFull("full")))
        return before, await tasks_started_by(receiver)

    assert asyncio.run(before_and_after_the_failure()) == (1, 0)
