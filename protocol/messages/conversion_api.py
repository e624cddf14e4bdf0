"""What operators ask a coordinator about converting a bucket to another code or placement."""

from typing import Literal

from msgspec import Struct

from ...codec.code import Code
from ..formats.registry import Placement, Scheme
from .client_api import BucketRef
from .route import RequestId, Route


class ConvertBucket(Struct, frozen=True):
    """What is None stays as the bucket has it, as far as it can."""

    bucket: str
    code: Code | None = None  # in full; it excludes the next two
    shape: tuple[int, int] | None = None  # k and m
    point: Literal["ms", "mt", "rs"] | None = None
    placement: Placement | None = None
    dry_run: bool = False
    request_id: RequestId = None


class Conversion(Struct, frozen=True):
    """What the conversion of a bucket costs, as forecast when it was asked for.

    Attributes:
        code: The bucket's code from now on.
        placement: Its placement from now on.
        size: The plain bytes to convert. It is 0 if every object has that code and placement already.
        segments: The segments to convert.
        stored_bytes_before: What the bucket's shards take on the nodes now.
        stored_bytes_after: What they will take.
        sent_bytes: What will be sent from node to node.
        cross_site_bytes: The part of that which goes from one site to another.
        survives_before: How many nodes the bucket's present plan can lose.
        survives_after: How many the new plan can lose.
        least_seconds: How long it takes at the repair limit, or None if there is no limit.
        notes: Warnings, in words.
    """

    code: Code
    placement: Placement
    size: int
    segments: int
    stored_bytes_before: int
    stored_bytes_after: int
    sent_bytes: int
    cross_site_bytes: int
    survives_before: int
    survives_after: int
    least_seconds: float | None
    notes: list[str]


class ConversionStatus(Struct, frozen=True):
    bucket: str
    code: Code  # to which the bucket is converted
    placement: Placement
    size: int  # the plain bytes of all its objects
    remaining_segments: int  # of objects; at 0, the conversion is done
    remaining_bytes: int
    upload_bytes: int  # in the parts of open uploads, which are converted once they are completed
    open_puts: int  # segments that are being written with an earlier scheme, and are converted once they are stored
    blockers: list[str]  # in words, what holds up some or all of it
    blocked: bool  # it can do nothing until something changes

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.code, self.placement)


CONVERT_BUCKET = Route("convert-bucket", ConvertBucket, Conversion, timeout_seconds=600)
POLL_CONVERSION = Route("poll-conversion", BucketRef, ConversionStatus)
