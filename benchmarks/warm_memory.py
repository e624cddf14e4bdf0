"""Makes the page cache cost the same in each turn of a benchmark.

A virtual machine may hand its free pages back to its host after a second or two. Their next use then costs several
times as much, which can double the time of a large put, and strikes whichever turn happens to get such pages.
"""

import tempfile

_PIECE = bytes(2 << 20)


def warm_page_cache(size_bytes):
    """Use so much of the page cache and free it again, so that the next writes get pages that are at hand."""
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(size_bytes // len(_PIECE)):
            file.write(_PIECE)
