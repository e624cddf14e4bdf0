"""Stores and reads objects. Data goes straight between this process and the nodes.

    with Client() as client:
        client.put("default/greeting", b"hello")
        assert client.get("default/greeting") == b"hello"

The names in `__all__` are the public interface. The submodules are internal, and may change in any release.
"""

from ..protocol.errors import (
    BadRequest,
    Conflict,
    Damaged,
    Denied,
    NotFound,
    PlanariaError,
    PreconditionFailed,
    Unavailable,
)
from ..protocol.messages.client_api import BucketInfo, ListedObject, ObjectInfo
from ..protocol.messages.conversion_api import Conversion
from ..protocol.messages.usage_api import Usage
from .async_client import AsyncClient
from .offline import StaleWarning
from .reader import ObjectReader
from .stat import ShardInfo, Stat
from .sync_client import Client
from .transfer_pool import Transferred
from .unfinished import Unfinished

__all__ = [
    "AsyncClient",
    "BadRequest",
    "BucketInfo",
    "Client",
    "Conflict",
    "Conversion",
    "Damaged",
    "Denied",
    "ListedObject",
    "NotFound",
    "ObjectInfo",
    "ObjectReader",
    "PlanariaError",
    "PreconditionFailed",
    "ShardInfo",
    "StaleWarning",
    "Stat",
    "Transferred",
    "Unavailable",
    "Unfinished",
    "Usage",
]
