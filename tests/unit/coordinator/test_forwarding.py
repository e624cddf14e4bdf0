"""A coordinator that forwards a request to the leader does not wait out the timeout of one that has been replaced."""

import asyncio
from types import SimpleNamespace

import pytest
from planaria.coordinator.leader.election import LeaderElection
from planaria.protocol.errors import Unreachable
from planaria.protocol.messages.operator_api import STATUS
from planaria.protocol.messages.route import Empty


def test_a_silent_leader_is_waited_for_only_until_another_takes_over():
    catalog = SimpleNamespace(cluster_row=SimpleNamespace(leader="old", term=1))

    async def call_that_never_returns(*_):
        catalog.cluster_row = SimpleNamespace(leader="new", term=2)
        await asyncio.Event().wait()

    context = SimpleNamespace(
        url="follower",
        catalog=catalog,
        http=SimpleNamespace(call=call_that_never_returns),
        secrets=SimpleNamespace(token_of=str, require_current=lambda: None),
    )

    async def forward():
        async with asyncio.timeout(60):
            await LeaderElection(context, None, None).forward_to_leader(STATUS, Empty())

    with pytest.raises(Unreachable, match="no longer leads"):
        asyncio.run(forward())
