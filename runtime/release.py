"""The release that this process runs."""

from functools import cache
from pathlib import Path

import xxhash

from ..protocol import features
from ..protocol.messages.release_api import Release

_BUILD_DIGITS = 8


@cache
def own_release(role: features.DaemonRole) -> Release:
    """A daemon calls this when it starts, since an upgrade may replace the files under it."""
    from importlib.metadata import version  # slow to load, and only daemons need it

    return Release(version("planaria"), build_of(Path(__file__).parents[1]), features.names_for(role))


def build_of(root: Path) -> str:
    """A digest of the Python files of the packages in `root`. A checkout and a wheel made from it have the same."""
    digest = xxhash.xxh3_64()
    for marker in sorted(root.glob("*/py.typed")):
        for path in sorted(marker.parent.rglob("*.py")):
            digest.update(path.relative_to(root).as_posix().encode())
            digest.update(xxhash.xxh3_64_digest(path.read_bytes()))
    return digest.hexdigest()[:_BUILD_DIGITS]
