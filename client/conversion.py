"""Asking for a bucket's conversion, and waiting for it. The coordinator does the work, whether or not anyone waits."""

import asyncio
import time
from collections.abc import Callable
from typing import Literal

from ..codec.code import Code, parse_shape
from ..codec.errors import CodecError
from ..protocol import limits
from ..protocol.errors import BadRequest, Conflict, Unavailable, Unreachable
from ..protocol.formats.registry import Placement, Scheme
from ..protocol.messages import conversion_api as api
from ..protocol.messages.client_api import GET_BUCKET, BucketRef
from .session import Session

Point = Literal["ms", "mt", "rs"]

_POLL_SECONDS = 0.25
BLOCKED_SECONDS = 60  # for which a wait lasts while the conversion can do nothing, or no coordinator answers
_OPEN_PUTS_SECONDS = 10


async def begin(
    session: Session,
    name: str,
    code: Code | str | None,
    point: Point | None,
    placement: Placement | None,
    *,
    dry_run: bool,
) -> api.Conversion:
    limits.check_bucket_name(name)
    try:
        shape = parse_shape(code) if isinstance(code, str) else None
    except CodecError as error:
        raise BadRequest(str(error)) from None
    request = api.ConvertBucket(name, code if isinstance(code, Code) else None, shape, point, placement, dry_run)
    await session.call(GET_BUCKET, BucketRef(name))  # finds a coordinator that serves, or says why there is none
    try:
        return await session.call_without_waiting(api.CONVERT_BUCKET, request)
    except Unreachable as error:
        raise Unavailable(
            f"No coordinator has confirmed the conversion: {error}.\n"
            "If one runs release 0.1.0, upgrade it. Otherwise ask again, which does no harm."
        ) from None


async def wait(
    session: Session, name: str, begun: api.Conversion, report: Callable[[api.ConversionStatus], None] = lambda _: None
) -> api.ConversionStatus:
    """Until every object is converted. Puts that began under the old scheme are waited for only briefly."""
    worked_at = time.monotonic()
    remaining_bytes = None
    while True:
        try:
            status = await session.call_without_waiting(api.POLL_CONVERSION, BucketRef(name))
        except Unavailable as error:
            _require_patience(name, worked_at, [str(error)])
        else:
            if status.scheme != Scheme(begun.code, begun.placement):
                raise Conflict(f"{name} has been set to {status.scheme} meanwhile, and is converted to that instead.")
            if status.remaining_segments:
                if not status.blocked or status.remaining_bytes != remaining_bytes:
                    worked_at = time.monotonic()
                remaining_bytes = status.remaining_bytes
                _require_patience(name, worked_at, status.blockers)
            elif not status.open_puts or time.monotonic() - worked_at > _OPEN_PUTS_SECONDS:
                return status
            report(status)
        await asyncio.sleep(_POLL_SECONDS)


def _require_patience(name: str, worked_at: float, causes: list[str]) -> None:
    if time.monotonic() - worked_at > BLOCKED_SECONDS:
        raise Unavailable("\n".join([f"The conversion of {name} is held up, and goes on when it can.", *causes]))
