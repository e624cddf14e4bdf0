"""Signing in to the dashboard, and authenticating the page's requests.

A session travels in a header that the page's own script sets, never in a cookie: a browser sends cookies to every port
of a host, and with requests that other sites' pages make.
"""

from dataclasses import dataclass, field

from aiohttp import web

from ...protocol.errors import Denied
from ...protocol.formats.registry import Credential
from ...protocol.messages.dashboard_api import LoginCode
from ...protocol.messages.route import Empty, Request, Response, Route
from ...protocol.security.tokens import ADMIN
from ...runtime.http_server import token_in
from ..api.auth import authenticate
from ..context import Context
from .sessions import LIFETIME_SECONDS, SecretKind, SessionRecord, SessionStore


class SignedOut(Denied):
    http_status = 401


@dataclass(frozen=True)
class Operator:
    """A signed-in user. It calls the coordinator's ordinary routes with the credential that its session stands for."""

    credential: Credential
    token: str = field(repr=False)
    context: Context
    read_only: bool  # the routes that change anything refuse it

    @property
    def url(self) -> str:
        return self.context.url

    async def call(self, route: Route[Request, Response], request: Request) -> Response:
        return await self.context.http.call(self.url, self.token, route, request)


def require_same_origin(request: web.Request) -> None:
    """A second defence against cross-site requests. A browser says where one comes from, and no page can alter that."""
    fetch_site = request.headers.get("Sec-Fetch-Site")
    origin = request.headers.get("Origin")
    if fetch_site:
        same_origin = fetch_site in ("same-origin", "none")  # "none" means that the user opened the address
    else:
        same_origin = origin is None or origin.partition("://")[2] == request.host
    if not same_origin:
        raise Denied("This request came from another page. Only the dashboard's own page may send it.")


class Authenticator:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sessions = SessionStore(context.catalog)

    async def issue_code(self, caller: Credential, _: Empty, *, read_only: bool = False) -> LoginCode:
        code = await self._issue("code", caller, read_only=read_only)
        return LoginCode(code=code, seconds=LIFETIME_SECONDS["code"], coordinator=self._context.url)

    async def sign_in(self, code: str) -> str:
        """Exchange a login code for a session."""
        record = await self._sessions.consume("code", code)
        if not record:
            raise SignedOut(
                "This code is wrong, has been used, or has expired. Run `planaria dashboard` for a new one."
            )
        operator = await self._operator_for(record)
        return await self._issue("session", operator.credential, read_only=operator.read_only)

    async def sign_out(self, request: web.Request) -> None:
        await self._sessions.consume("session", token_in(request))

    async def authenticate(self, request: web.Request, *, only_reads: bool = False) -> Operator:
        """A read-only session is refused, unless the route says that it `only_reads`."""
        require_same_origin(request)
        record = await self._sessions.find("session", token_in(request))
        if not record:
            raise SignedOut("The session has ended. Run `planaria dashboard` to start another.")
        operator = await self._operator_for(record)
        if operator.read_only and not only_reads:
            raise Denied("This sign-in is read-only. To change anything, run `planaria dashboard` without --read-only.")
        return operator

    async def issue_ticket(self, operator: Operator, bucket: str, key: str) -> str:
        """A browser streams a download to disk only by following a link, and a link cannot carry the session."""
        return await self._issue("ticket", operator.credential, bucket, key, read_only=operator.read_only)

    async def redeem_ticket(self, request: web.Request, ticket: str) -> tuple[Operator, str, str]:
        """The operator, bucket and key that the ticket was issued for."""
        require_same_origin(request)
        record = await self._sessions.consume("ticket", ticket)
        if not record:
            raise SignedOut("This link has been used, or has expired. Press Download again.")
        operator = await self._operator_for(record)
        bucket, key = record.subject
        return operator, bucket, key

    async def _issue(self, kind: SecretKind, credential: Credential, *subject: str, read_only: bool) -> str:
        generation = self._context.secrets.keyring.settled.key_generation
        return await self._sessions.issue(kind, credential.id, *subject, key_generation=generation, read_only=read_only)

    async def _token_of(self, credential_id: str) -> str:
        secrets = self._context.secrets
        if credential_id == ADMIN:
            return secrets.token_of(ADMIN)
        if credential_id not in self._context.catalog.registry.credentials:
            await self._context.catalog.refresh()
        credential = self._context.catalog.registry.credentials.get(credential_id)
        if not credential:
            raise SignedOut("The credentials were revoked. Ask the cluster's operator for new ones.")
        return f"{credential.id}.{secrets.secret_of(credential)}"

    async def _operator_for(self, record: SessionRecord) -> Operator:
        """The credential is checked on every use, so revoking it ends its codes, sessions and tickets."""
        if record.key_generation < self._context.secrets.keyring.settled.key_generation:
            raise SignedOut("The cluster's key has changed. Run `planaria dashboard` to sign in again.")
        token = await self._token_of(record.credential_id)
        try:
            credential = await authenticate(self._context, token, "operate")
        except Denied as error:
            raise SignedOut(str(error)) from None
        return Operator(credential, token, self._context, record.read_only)
