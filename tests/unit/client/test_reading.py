"""A reader's decisions: when it takes a lease, what it waits for, and how much it may buffer."""

import asyncio
import random

import pytest
from planaria.client.buffer_budget import BufferBudget, BufferShare
from planaria.client.outages import Outages
from planaria.client.read_lease import seconds_until_lease
from planaria.client.segment_reader import StripeUnreadable
from planaria.client.unreadable import nodes_to_wait_for
from planaria.codec.code import Code
from planaria.protocol.errors import Damaged, NotFound, Unreachable
from planaria.protocol.messages.client_api import Copy, Located, LocatedSegment
from planaria.protocol.transport.shard_download import CutOff

MIB = 1 << 20


def located(renew_seconds=15):
    segments = [LocatedSegment("0" * 32, offset, 64 * MIB, []) for offset in (0, 64 * MIB)]
    return Located(None, Code.at(4, 4), segments, "grant", renew_seconds)


def test_only_a_long_read_takes_its_lease_at_once_and_one_of_a_stripe_never_does():
    assert seconds_until_lease(located(), 0, MIB) is None
    assert seconds_until_lease(located(), 65 * MIB + 1, 65 * MIB + 9) is None
    assert seconds_until_lease(located(), MIB - 1, MIB + 1) > 0
    assert seconds_until_lease(located(), 0, 33 * MIB) == 0
    assert seconds_until_lease(located(), 64 * MIB - 1, 64 * MIB + 1) == 0
    assert seconds_until_lease(located(renew_seconds=0), 0, 128 * MIB) is None


@pytest.mark.parametrize(
    ("errors", "down_at_first", "awaited"),
    [
        ([Unreachable, Unreachable, Damaged], [], {"n1", "n2"}),
        ([Unreachable, NotFound, Damaged], [], set()),
        ([Unreachable, CutOff, CutOff], [], set()),
        ([Unreachable, Unreachable, Unreachable], ["n1"], {"n2", "n3"}),
        ([Unreachable, Unreachable, Unreachable], ["n1", "n2"], set()),
    ],
)
def test_a_reader_waits_only_for_nodes_that_have_left_and_would_be_enough(errors, down_at_first, awaited):
    copies = [Copy(index, "0" * 32, 0, f"n{index}", "", "ok", bytes([index])) for index in range(4)]
    outages = Outages()
    for copy in copies:
        outages.record_listed(copy.node, is_up=copy.node not in down_at_first)
        outages.record_listed(copy.node, is_up=False)
    failed = {copy: kind() for copy, kind in zip(copies[1:], errors, strict=True)}
    failure = StripeUnreadable(copies[:1], failed, interrupted=False)
    assert nodes_to_wait_for(failure, 3, outages.was_down_from_the_start) == awaited


@pytest.mark.parametrize("seed", range(20))
def test_shares_stay_within_their_budget_and_all_downloads_end_though_some_are_cancelled(seed):
    rng = random.Random(seed)
    budget = BufferBudget(40)
    seen = set()

    async def download(stripes):
        share = BufferShare(budget)
        try:
            for stripes_left in range(stripes, 0, -1):
                await share.reserve(1, stripes_left)
                assert 0 < budget.held_bytes <= 40
                seen.add(share.ahead_stripes > 0)
                for _ in range(rng.randrange(4)):
                    await asyncio.sleep(0)
                if share.is_wanted and rng.random() < 0.2:
                    share.empty()
        finally:
            share.close()

    async def run():
        tasks = [asyncio.create_task(download(rng.randrange(1, 40))) for _ in range(60)]
        for task in rng.sample(tasks, 20):
            await asyncio.sleep(0)
            task.cancel()
        return await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 60)

    assert not [result for result in asyncio.run(run()) if isinstance(result, Exception)]
    assert budget.held_bytes == 0 and seen == {True, False}


def test_slow_downloads_take_turns_with_the_others():
    served = []

    async def download(budget, name):
        await budget.take(1, is_slow=name == "slow")
        served.append(name)
        budget.give_back(1)

    async def run():
        budget = BufferBudget(1)
        await budget.take(1, is_slow=False)
        tasks = [asyncio.create_task(download(budget, name)) for name in ["slow"] * 3 + ["fast"] * 2]
        await asyncio.sleep(0)
        budget.give_back(1)
        await asyncio.gather(*tasks)

    asyncio.run(run())
    assert served == ["slow", "fast", "slow", "fast", "slow"]
