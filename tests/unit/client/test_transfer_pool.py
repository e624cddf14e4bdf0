"""A recursive command ends once all its transfers time out, and not while some succeed or they fail quickly."""

import asyncio

import pytest
from planaria.client import Unavailable, transfer_pool
from planaria.client.transfer_pool import Outcome, TransferPool


def run(count, succeeds):
    pool = TransferPool(None)

    async def numbers():
        for number in range(count):
            yield number

    async def work(number):
        async def transfer(_):
            if not succeeds(number):
                raise Unavailable("no node answers")
            return Outcome.TRANSFERRED

        await pool.run_transfer(str(number), 0, transfer)

    asyncio.run(pool.for_each(numbers(), work, at_once=32))
    return pool.result


def test_quick_failures_end_nothing():
    assert len(run(500, lambda _: False).failed) == 500


def test_timeouts_end_it_unless_some_transfers_succeed(monkeypatch):
    monkeypatch.setattr(transfer_pool, "_TIMEOUT_SECONDS", 0)
    assert run(500, lambda number: number % 50 == 0).objects == 10
    with pytest.raises(Unavailable, match="the rest were not tried"):
        run(500, lambda number: number < 10)
