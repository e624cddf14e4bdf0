"""A cache of credentials by access key: each one's secret, and a session that acts with its rights."""

import re
import time
from dataclasses import dataclass

from ..client.session import Connections, Session
from ..protocol.errors import Denied, NotFound
from ..protocol.messages.operator_api import GET_CREDENTIAL, GetCredential
from .errors import STALE_HEADERS, S3Error, quoted

# A revocation does not wait for this, since the coordinator checks the session's token on every call.
_CACHE_SECONDS = 10


@dataclass(frozen=True, repr=False)
class CachedCredential:
    secret: str
    session: Session
    fetched_at: float  # A monotonic time.


class CredentialCache:
    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._gateway_session = Session(connections)
        # `find` adds an entry for each access key that exists, and removes one that it learns has been revoked.
        self._by_access_key: dict[str, CachedCredential] = {}

    async def find(self, access_key: str) -> CachedCredential:
        cached = self._by_access_key.get(access_key)
        if cached and time.monotonic() - cached.fetched_at < _CACHE_SECONDS:
            return cached
        # An offline answer is good enough, since the coordinator checks the credential at every call.
        lookup = self._gateway_session.with_offline_reads(on_stale=lambda _: None)
        issued = None
        try:
            if re.fullmatch("[A-Za-z0-9]{1,64}", access_key):
                issued = await lookup.call(GET_CREDENTIAL, GetCredential(access_key, can_rotate=True))
        except NotFound:
            self._by_access_key.pop(access_key, None)
        except Denied:
            raise S3Error(
                "InternalError", "The coordinator refuses this gateway. Its operator must check gateway_token."
            ) from None
        # The coordinator also finds a credential by its name, which is not an access key.
        if not issued or issued.credential.id != access_key:
            raise S3Error(
                "InvalidAccessKeyId",
                f"The access key {quoted(access_key)} does not exist, or was revoked. Get one with `planaria s3 env`.",
                STALE_HEADERS if lookup.is_stale else None,
            )
        cached = self._by_access_key.get(access_key)  # Another request may have added it during the call.
        session = cached.session if cached else Session(self._connections, issued.token)
        self._by_access_key[access_key] = CachedCredential(issued.secret, session, time.monotonic())
        return self._by_access_key[access_key]

    def close(self) -> None:
        self._gateway_session.close()
        for cached in self._by_access_key.values():
            cached.session.close()
