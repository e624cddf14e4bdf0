"""Issuing a client's credentials, in the two forms that clients take: an S3 key, and a join token."""

import base64
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from msgspec import structs

from ...client.session import Session
from ...protocol.errors import Conflict, Denied, NotFound
from ...protocol.formats.registry import Credential, Role
from ...protocol.messages.client_api import LIST_BUCKETS
from ...protocol.messages.join_api import LIST_COORDINATORS
from ...protocol.messages.operator_api import (
    GET_CREDENTIAL,
    ISSUE_CREDENTIAL,
    GetCredential,
    IssueCredential,
    IssuedCredential,
)
from ...protocol.messages.route import Empty
from .join_token import JoinToken

DEFAULT_S3_CREDENTIAL = "s3"


@dataclass(frozen=True, repr=False)
class NewCredential:
    credential: Credential
    secret: str
    token: JoinToken
    absent_buckets: list[str]  # buckets that it is limited to and that do not exist, perhaps through a typo


async def issue(session: Session, name: str, role: Role, buckets: Sequence[str] | None) -> NewCredential:
    """Every step that can fail comes before the credential is issued, so that its secret is always returned."""
    settings = session.connections.settings
    allowed_buckets = tuple(dict.fromkeys(buckets)) if buckets else None
    coordinators = dict.fromkeys([*settings.coordinators, *await session.call(LIST_COORDINATORS, Empty())])
    blank_token = JoinToken.of(settings, tuple(coordinators), credential="")
    absent_buckets = []
    if allowed_buckets:
        existing = {bucket.name for bucket in await session.call(LIST_BUCKETS, Empty())}
        absent_buckets = [bucket for bucket in allowed_buckets if bucket not in existing]
    access_key = "PL" + base64.b32encode(os.urandom(15)).decode()[:18]  # shaped like AWS's, which some tools require
    issued = await session.call(ISSUE_CREDENTIAL, IssueCredential(access_key, name, role, allowed_buckets))
    token = structs.replace(blank_token, credential=issued.token)
    return NewCredential(issued.credential, issued.secret, token, absent_buckets)


@dataclass(frozen=True, repr=False)
class S3Credential:
    access_key: str
    secret_key: str


async def s3_credential(session: Session, name: str | None) -> S3Credential:
    """The credential of this name. With no name, an admin gets the default one, and anyone else gets their own."""
    if name:
        issued = await session.call(GET_CREDENTIAL, GetCredential(name))
    else:
        try:
            issued = await _get_or_create_default(session)
        except Denied:
            return await _own_credential(session)
    return S3Credential(issued.credential.id, issued.secret)


async def _get_or_create_default(session: Session) -> IssuedCredential:
    default = GetCredential(DEFAULT_S3_CREDENTIAL)
    with suppress(NotFound):
        return await session.call(GET_CREDENTIAL, default)
    with suppress(Conflict):  # another command has created it meanwhile
        await issue(session, default.name, "write", None)
    return await session.call(GET_CREDENTIAL, default)


async def _own_credential(session: Session) -> S3Credential:
    """The two halves of a client's token are its S3 access key and secret key."""
    await session.call(LIST_BUCKETS, Empty())  # raises Denied if the token is no longer valid
    access_key, _, secret_key = session.connections.settings.token.partition(".")
    return S3Credential(access_key, secret_key)
