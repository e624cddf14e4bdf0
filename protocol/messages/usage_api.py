"""What clients ask a coordinator about the space that a folder takes."""

from typing import Annotated

from msgspec import Meta, Struct, structs

from .route import Route

MOST_SUMMED_OBJECTS = 20_000


class Usage(Struct, frozen=True):
    """What a folder holds, with all that is below it. Sizes are in bytes, before coding.

    Attributes:
        objects: The number of its objects.
        size: Their size.
        old_versions: The number of versions that were overwritten or deleted, and are still kept.
        old_size: Their size.
        unfinished: The number of multipart uploads and large puts that are under way or were interrupted.
        unfinished_size: What those have stored so far.
    """

    objects: int = 0
    size: int = 0
    old_versions: int = 0
    old_size: int = 0
    unfinished: int = 0
    unfinished_size: int = 0

    def __add__(self, other: "Usage") -> "Usage":
        pairs = zip(structs.astuple(self), structs.astuple(other), strict=True)
        return Usage(*(ours + theirs for ours, theirs in pairs))


class SumUsage(Struct, frozen=True):
    """Asks for the sums over one run of keys. The coordinator adds them up, so that little crosses the link."""

    bucket: str
    folder: str = ""  # without its last slash, it also stands for the object of that name
    by_subfolder: bool = True
    after: str = ""  # the run begins after this key
    limit: Annotated[int, Meta(ge=1, le=MOST_SUMMED_OBJECTS)] = MOST_SUMMED_OBJECTS


class UsagePage(Struct, frozen=True):
    usages: dict[str, Usage]  # by subfolder; under the folder itself is what lies directly in it
    next: str | None  # the `after` of the next run; None if this is the last


SUM_USAGE = Route("sum-usage", SumUsage, UsagePage, timeout_seconds=30)
