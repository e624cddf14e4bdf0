"""How a put's staged shard becomes a stored one, with a receipt."""

from ...codec.coding import start_coefficients
from ...protocol.formats.records import Segment, ShardMetadata
from ...protocol.ids import FIRST_ROUND
from ...protocol.messages.node_api import Receipt
from ...protocol.security.tokens import Grant
from ..context import Context
from ..storage.shard_writer import ShardWriter
from ..storage.store import PendingShard


def initial_metadata(segment: Segment, index: int) -> ShardMetadata:
    coefficients = start_coefficients(segment.code)[index]
    return ShardMetadata(segment, index, generation=0, round=FIRST_ROUND, coefficients=coefficients)


async def commit_shard(context: Context, staged: ShardWriter, grant: Grant) -> Receipt:
    """The receipt is signed only once the store has committed the shard."""
    await context.commits.submit(PendingShard(staged, grant.stamp))
    metadata = staged.metadata
    signature = context.signer.receipt(metadata.segment, metadata.index, context.identity)
    return Receipt(metadata.index, context.identity, signature)
