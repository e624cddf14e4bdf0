"""The short-lived secrets that a browser holds in place of a credential. Each stands for one credential.

    code     issued by `planaria dashboard`, and consumed at sign-in in exchange for a session
    session  sent with each of the page's requests, and consumed at sign-out
    ticket   issued to a session for one download, and consumed when that begins

A secret is valid from its issue until it is consumed, expires, or is evicted by newer ones of its kind. It is never
valid again after that, unless an older copy of the catalog is restored before it expires.

Invariants:
- The catalog keeps only a hash of each secret, and nothing is kept in memory. So a secret works at every coordinator,
  and outlasts a restart.
- Of any number of attempts to consume a secret, at most one succeeds.
- A secret is accepted only as the kind that it was issued as.
- Whether a secret is read-only is part of its hash. Release 0.1.0 would ignore a field, and so does not find it at all.
- An attempt with a wrong secret writes nothing.

Each change is one transaction. A crash after a code is consumed and before its session is issued leaves neither, and
the operator asks for a new code.
"""

import hashlib
import secrets
import time
from typing import Literal

from msgspec import Struct, field, structs

from ..catalog import state_records
from ..catalog.database import Catalog
from ..catalog.transaction import Snapshot, Transaction

SecretKind = Literal["code", "session", "ticket"]

LIFETIME_SECONDS: dict[SecretKind, int] = {"code": 300, "session": 12 * 3600, "ticket": 60}

_STATE_NAME = "dashboard"
_READ_ONLY = "read-only "  # precedes the hash
_MAX_PER_KIND = 100  # beyond it, the oldest is evicted
_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # Crockford's base 32, since a code may be typed on a phone
_NORMALIZE_TYPING = str.maketrans("OIL", "011", "- ")


class SessionRecord(Struct, frozen=True):
    """What a secret of any kind stands for. A stored format."""

    kind: SecretKind
    credential_id: str = field(name="credential")
    expires: float  # in Unix time
    subject: tuple[str, ...] = ()  # a ticket's bucket and key
    key_generation: int = 0  # of the cluster's key; the secret ends when that is refused
    read_only: bool = False  # `find` and `consume` set it


class _StoredSessions(Struct):
    """A stored format."""

    records: dict[str, SessionRecord] = field(name="passes", default_factory=dict)  # by hash, the oldest first


class SessionStore:
    """It writes even while the catalog is halted, since that is when an operator needs the dashboard most."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    async def issue(
        self, kind: SecretKind, credential_id: str, *subject: str, key_generation: int = 0, read_only: bool = False
    ) -> str:
        secret = _new_secret(kind)

        def store(txn: Transaction) -> None:
            records = _unexpired_records(txn)
            records[_hash(secret, read_only=read_only)] = SessionRecord(
                kind=kind,
                credential_id=credential_id,
                expires=time.time() + LIFETIME_SECONDS[kind],
                subject=subject,
                key_generation=key_generation,
            )
            # The two sorts are counted apart, so that no read-only user can evict an operator's.
            of_this_kind = [
                digest
                for digest, record in records.items()
                if record.kind == kind and digest.startswith(_READ_ONLY) == read_only
            ]
            for digest in of_this_kind[:-_MAX_PER_KIND]:
                del records[digest]
            state_records.save(txn, _STATE_NAME, _StoredSessions(records))

        await self._catalog.write_while_halted(store)
        return secret

    async def find(self, kind: SecretKind, secret: str) -> SessionRecord | None:
        records = await self._catalog.read_batched(_unexpired_records)
        for read_only in (False, True):
            record = records.get(_hash(secret, read_only=read_only))
            if record and record.kind == kind:
                return structs.replace(record, read_only=read_only)
        return None

    async def consume(self, kind: SecretKind, secret: str) -> SessionRecord | None:
        """Invalidate a secret. Returns its record, or None if it was not valid."""

        found = await self.find(kind, secret)  # a read first, so that guessing causes no writes
        if not found:
            return None

        def remove(txn: Transaction) -> SessionRecord | None:
            records = _unexpired_records(txn)
            consumed = records.pop(_hash(secret, read_only=found.read_only), None)
            state_records.save(txn, _STATE_NAME, _StoredSessions(records))
            return consumed and found

        return await self._catalog.write_while_halted(remove)


def _new_secret(kind: SecretKind) -> str:
    group_count = 4 if kind == "code" else 8  # 80 or 160 bits
    groups = ["".join(secrets.choice(_ALPHABET) for _ in range(4)) for _ in range(group_count)]
    return "-".join(groups)


def _hash(secret: str, *, read_only: bool) -> str:
    normalized = secret.strip().upper().translate(_NORMALIZE_TYPING)
    digest = hashlib.sha256(normalized.encode(errors="replace")).hexdigest()
    return _READ_ONLY + digest if read_only else digest


def _unexpired_records(snapshot: Snapshot) -> dict[str, SessionRecord]:
    now = time.time()
    stored = state_records.load(snapshot, _STATE_NAME, _StoredSessions)
    return {digest: record for digest, record in stored.records.items() if record.expires > now}
