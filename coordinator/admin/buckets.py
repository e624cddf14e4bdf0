"""Creating a bucket: choosing its code, and planning its placement groups."""

import asyncio
import time
from functools import partial

from ...codec.code import Code
from ...protocol import features, limits
from ...protocol.errors import BadRequest
from ...protocol.formats.registry import Bucket, Group, Placement
from ...protocol.messages.client_api import BucketInfo, CreateBucket
from ...runtime.text import pluralize
from ..catalog import buckets, releases, requests
from ..context import Context
from ..planning.steps import nodes_needed, plannable_nodes
from .placement_errors import placement_errors

_DEFAULT_SHARDS = 8


async def create_bucket(context: Context, request: CreateBucket) -> BucketInfo:
    limits.check_bucket_name(request.name)
    await context.catalog.refresh()
    if request.offline_reads:
        view = context.cluster_view()
        await context.catalog.read_batched(lambda snapshot: releases.require(snapshot, view, features.OFFLINE_READS))
    placer = context.placer()
    nodes = plannable_nodes(context.cluster_view(), placer)
    code = choose_code(request.code, request.placement, len(nodes))
    require_enough_nodes(code, request.placement, len(nodes))
    groups: tuple[Group, ...] = ()
    # If the name exists, this request is a repeat or a conflict. Neither needs a plan, which can take seconds.
    if request.name not in context.catalog.registry.buckets_by_name:
        with placement_errors():
            groups = await asyncio.to_thread(placer.plan, code, request.placement, nodes)
    bucket = Bucket(
        id=request.id,
        name=request.name,
        code=code,
        placement=request.placement,
        margin=request.margin,
        time_ns=time.time_ns(),
        groups=groups,
        offline_reads=request.offline_reads,
    )
    create = partial(buckets.create, bucket=bucket)
    return await context.catalog.write(lambda txn: requests.carry_out(txn, request.request_id, create))


def choose_code(code: Code | None, placement: Placement, node_count: int) -> Code:
    if placement == "cost":
        if code and code.point != "copies":
            raise BadRequest("A cost bucket keeps full copies, so it takes no code. Leave out the code and the point.")
        return Code.copies()
    if code is None:
        n = _DEFAULT_SHARDS
        if placement == "spread":  # each shard needs a node of its own
            n = max(2, min(n, node_count))
        k = n // 2
        return Code.at(k, n - k)
    if code.point == "copies":
        raise BadRequest("Full copies need --placement cost. For n copies spread over domains, use the code 1+m.")
    return code


def require_enough_nodes(code: Code, placement: Placement, node_count: int) -> None:
    needed = nodes_needed(code, placement)
    if node_count < needed:
        raise BadRequest(
            f"A {placement} bucket of {code} needs {needed} nodes, and the cluster has {node_count}. "
            f"Add {pluralize(needed - node_count, 'node')}, or choose a narrower code."
        )
