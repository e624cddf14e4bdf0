"""How an operator's command gets a browser into the dashboard."""

from msgspec import Struct

from .route import Empty, Route

PATH = "/dashboard/"


class LoginCode(Struct, frozen=True):
    code: str  # works once, at any coordinator
    seconds: int  # until it expires
    coordinator: str  # the URL of the one that issued it


ISSUE_LOGIN_CODE = Route("issue-login-code", Empty, LoginCode)
# A route of its own, since release 0.1.0 would ignore a field, and issue a code that allows everything.
ISSUE_READ_ONLY_CODE = Route("issue-read-only-code", Empty, LoginCode)
