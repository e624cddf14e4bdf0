"""Authenticates the caller of a route, and checks that its credential allows the call."""

from collections.abc import Awaitable, Callable
from typing import Literal

from aiohttp import web

from ...protocol.errors import Denied
from ...protocol.formats.registry import Credential
from ...protocol.messages.route import Request, Response, Route
from ...protocol.security import tokens
from ...runtime.http_server import add_route
from ..context import Context
from ..held_secrets import HeldSecrets
from ..model.registry import Registry

Permission = Literal[
    "read",  # objects and listings
    "write",  # objects and uploads
    "manage",  # create and delete buckets
    "operate",  # everything about the cluster itself
    "register",  # as a node; no role has it, only the nodes' token
    "sign",  # fetch secrets: a credential's, with which a gateway checks S3 signatures, and the metrics token
]

_PERMISSIONS_BY_ROLE: dict[str, set[Permission]] = {
    "read": {"read"},
    "write": {"read", "write", "manage"},
    "admin": {"read", "write", "manage", "operate", "sign"},
    "gateway": {"sign"},
}
_BUILT_IN_CREDENTIALS = {
    tokens.ADMIN: Credential(id=tokens.ADMIN, name=tokens.ADMIN, role="admin"),
    tokens.GATEWAY: Credential(id=tokens.GATEWAY, name=tokens.GATEWAY, role="gateway"),
}
_NODE_CREDENTIAL = Credential(id=tokens.NODE, name=tokens.NODE, role="read", buckets=())
_BUILT_IN_IDS = frozenset((*_BUILT_IN_CREDENTIALS, tokens.NODE, tokens.STANDBY))
_NOT_GENUINE = "The credentials are missing, or are not this cluster's. Check PLANARIA_HOME and its client.toml."
_REPLACED = (
    "The credentials are from before a change of the cluster's secrets. A daemon has to join again. For the first "
    "admin, `planaria secret admin-token` on a coordinator's machine prints a token for `planaria join --replace`."
)


def may_use_bucket(caller: Credential, bucket: str) -> bool:
    return caller.buckets is None or bucket in caller.buckets


def require_bucket_access(caller: Credential, bucket: str) -> None:
    if not may_use_bucket(caller, bucket):
        raise Denied(f"The credentials {caller.name} do not cover the bucket {bucket[:80]}.")


async def authenticate(context: Context, token: str, permission: Permission) -> Credential:
    """The credential that the token stands for. Raises Denied unless it is valid and has the permission."""
    if context.secrets.is_outdated and not (permission == "operate" and context.secrets.accepts(token)):
        context.secrets.require_current()  # only its own admin may still ask it what is wrong
    try:
        credential_id = check_secret(context.secrets, token)
    except Denied:
        await context.secrets.catch_up()  # this coordinator may have been away during a rotation
        credential_id = check_secret(context.secrets, token)
    if credential_id not in _BUILT_IN_IDS and credential_id not in context.catalog.registry.credentials:
        await context.catalog.refresh()  # another coordinator may have issued it just now
    return authorize(context.secrets, context.catalog.registry, token, permission)


def check_secret(secrets: HeldSecrets, token: str) -> str:
    """The id of the token's credential. Raises Denied unless the token is this cluster's."""
    credential_id = token.partition(".")[0]
    is_genuine = secrets.accepts if credential_id in _BUILT_IN_IDS else secrets.derives_from_any_key
    if not is_genuine(token):
        raise Denied(_REPLACED if secrets.derives_from_any_key(token) else _NOT_GENUINE)
    return credential_id


def authorize(secrets: HeldSecrets, registry: Registry, token: str, permission: Permission) -> Credential:
    """For a token that has passed `check_secret`. Raises Denied unless its credential exists and has the permission."""
    credential_id = token.partition(".")[0]
    if credential_id == tokens.NODE and permission == "register":
        return _NODE_CREDENTIAL
    caller = _BUILT_IN_CREDENTIALS.get(credential_id) or registry.credentials.get(credential_id)
    # An earlier key of the cluster opens only the credentials that were made under it.
    if caller and caller.id not in _BUILT_IN_IDS and not tokens.same(token, f"{caller.id}.{secrets.secret_of(caller)}"):
        raise Denied(_NOT_GENUINE)
    if not caller:
        raise Denied(
            "The credentials were revoked, or are not for this kind of request. "
            "Ask the cluster's operator for new ones."
        )
    if permission not in _PERMISSIONS_BY_ROLE[caller.role]:
        raise Denied(f"The credentials {caller.name} have the role {caller.role}, which does not allow this.")
    return caller


class Router:
    """Adds routes that check the caller's permission and, if the request has a `bucket` field, its access to that."""

    def __init__(self, app: web.Application, context: Context) -> None:
        self._app = app
        self._context = context

    def add(
        self, route: Route[Request, Response], permission: Permission, handle: Callable[[Request], Awaitable[Response]]
    ) -> None:
        self.add_with_caller(route, permission, lambda _, request: handle(request))

    def add_with_caller(
        self,
        route: Route[Request, Response],
        permission: Permission,
        handle: Callable[[Credential, Request], Awaitable[Response]],
    ) -> None:
        """As `add`, for a handler that also takes the caller's credential."""

        async def check_and_handle(caller: Credential, request: Request) -> Response:
            bucket = getattr(request, "bucket", None)
            if bucket is not None:
                require_bucket_access(caller, bucket)
            return await handle(caller, request)

        add_route(self._app, route, lambda token: authenticate(self._context, token, permission), check_and_handle)
