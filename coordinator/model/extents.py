"""The extents of a version that one response to a reader covers. No I/O."""

from ...protocol.formats.records import Extent, Version

_SEGMENTS_PER_RESPONSE = 32


def extents_from(version: Version, offset: int) -> list[tuple[int, Extent]]:
    """A few extents and their offsets, from the one that holds `offset`. A negative one counts from the end."""
    if offset < 0:
        offset = max(0, version.size + offset)
    extents = []
    start = 0
    for extent in version.extents:
        # An empty object has a segment too, though it holds no byte.
        if start + extent.size > offset or (start == offset and not version.size):
            extents.append((start, extent))
            if len(extents) == _SEGMENTS_PER_RESPONSE:
                break
        start += extent.size
    return extents
