"""The space that buckets and folders take."""

from collections import defaultdict
from contextlib import suppress

from msgspec import structs

from ..protocol.errors import NotFound
from ..protocol.messages.client_api import LIST_BUCKETS
from ..protocol.messages.route import Empty
from ..protocol.messages.usage_api import SUM_USAGE, SumUsage, Usage
from .session import Session


async def usage_by_bucket(session: Session) -> dict[str, Usage]:
    usages = {}
    for bucket in await session.call(LIST_BUCKETS, Empty()):
        with suppress(NotFound):  # it has been deleted since
            page = await session.call(SUM_USAGE, SumUsage(bucket.name, by_subfolder=False))
            usages[bucket.name] = sum(page.usages.values(), Usage())
    return usages


async def usage_by_subfolder(session: Session, bucket: str, folder: str) -> dict[str, Usage]:
    usages: dict[str, Usage] = defaultdict(Usage)
    request = SumUsage(bucket, folder)
    while True:
        page = await session.call(SUM_USAGE, request)
        for subfolder, usage in page.usages.items():
            usages[f"{bucket}/{subfolder}"] += usage
        if page.next is None:
            return dict(sorted(usages.items()))
        request = structs.replace(request, after=page.next)
