"""Keeps a node's record in the registry equal to what the node reports when it registers.

A record is written only when it changes. It reaches every node's copy of the registry like any other, so a node's
machine and domain are known after a coordinator's restart or a rebuild, even while that node is away.
"""

import time

from msgspec import structs

from ...protocol import limits
from ...protocol.errors import BadRequest
from ...protocol.formats.registry import NodeRecord
from ...protocol.messages.operator_api import Register
from ..catalog import membership
from ..catalog.transaction import Transaction
from ..context import Context
from ..model.machines import rebooted_with

_RUNNING_SECONDS = 5  # A node that was heard from so lately has not been through a reboot since.


async def update_record(context: Context, request: Register, public_key: str | None) -> None:
    record = _record_of(request, is_local=context.settings.local_home_dir is not None)
    known = context.catalog.registry.nodes.get(record.identity)
    record = structs.replace(record, public_key=(known.public_key if known else None) or public_key)
    if known and known.state != "forgotten" and known == structs.replace(record, state=known.state):
        return
    now = time.monotonic()
    nodes = context.cluster_view().by_identity.values()
    running = {node.identity for node in nodes if now - node.heard_at < _RUNNING_SECONDS}

    def write(txn: Transaction) -> None:
        if before := txn.registry.nodes.get(record.identity):
            for mate in rebooted_with(before, record, txn.registry.nodes_by_name.values(), running):
                txn.put_registry_entry("member", mate.identity, mate)
        membership.admit(txn, record)

    await context.catalog.write_while_halted(write)


def _record_of(request: Register, *, is_local: bool) -> NodeRecord:
    if request.machine is not None:
        limits.check_name(request.machine, "a machine")
    return NodeRecord(
        identity=request.heartbeat.identity,
        name=request.name,
        url=request.url,
        disk_bytes=request.disk_bytes,
        boot_id=None if is_local else request.boot_id,  # the nodes of a local cluster stand for separate machines
        machine=request.machine,
        domain=_domain_of(request) if request.domain else (),
        version=request.heartbeat.version,
        build=request.heartbeat.build,
        features=request.heartbeat.features,
    )


def _domain_of(request: Register) -> tuple[str, ...]:
    from ...placement.formats.native import parse_domain  # loads the YAML parser

    try:
        return parse_domain(request.domain)
    except ValueError as error:
        raise BadRequest(f"The setting `domain` of {request.name} is not usable: {error}") from None
