"""The JSON routes that the page calls. They change with the page, and are not an interface for scripts."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, TypeVar

import msgspec
from aiohttp import web
from msgspec import Meta, Struct, field

from ...protocol.errors import BadRequest, NotFound
from ...protocol.ids import NodeName
from ...protocol.messages import client_api, operator_api
from ...protocol.messages.dashboard_api import ISSUE_LOGIN_CODE, ISSUE_READ_ONLY_CODE, PATH
from ...protocol.messages.route import Empty
from ..api.auth import Router
from ..context import Context
from .auth import Authenticator, Operator, require_same_origin
from .backend import DashboardBackend
from .jobs import BackgroundJob, BackgroundJobs, JobName
from .static_files import add_static_routes
from .transfers import TransferRoutes

T = TypeVar("T")

_MAX_BODY_BYTES = 64 * 1024
_BODY_TIMEOUT_SECONDS = 30


class SignIn(Struct):
    code: Annotated[str, Meta(max_length=200)]


class ObjectRef(Struct):
    bucket: str
    key: str


class JobRef(Struct):
    name: JobName


class SetNodeRunning(Struct):
    node: NodeName
    running: bool = field(name="on")


class Overview(Struct):
    """What the page polls for."""

    status: operator_api.Status
    jobs: dict[JobName, BackgroundJob] = field(name="errands")
    local_nodes: list[NodeName]  # those that the page may start and kill
    operator: str  # the name of the session's credential
    read_only: bool = False


class Dashboard:
    def __init__(self, context: Context, backend: DashboardBackend) -> None:
        self._context = context
        self._backend = backend
        self._authenticator = Authenticator(context)
        self._jobs = BackgroundJobs()
        self._launcher_lock = asyncio.Lock()  # the local launcher refuses a second command while one is at work

    def add_to(self, app: web.Application) -> None:
        router = Router(app, self._context)
        router.add_with_caller(ISSUE_LOGIN_CODE, "operate", self._authenticator.issue_code)
        router.add_with_caller(ISSUE_READ_ONLY_CODE, "operate", partial(self._authenticator.issue_code, read_only=True))
        add_static_routes(app)
        app.router.add_post(f"{PATH}api/sign-in", self._sign_in)
        app.router.add_post(f"{PATH}api/sign-out", self._sign_out)
        self._add_signed_in(app, "overview", Empty, self._overview, only_reads=True)
        self._add_signed_in(app, "list", client_api.List, self._list_objects, only_reads=True)
        self._add_signed_in(app, "controls", operator_api.SetControls, self._set_controls)
        self._add_signed_in(app, "stat", ObjectRef, self._stat, only_reads=True)
        self._add_signed_in(app, "ticket", ObjectRef, self._issue_ticket, only_reads=True)
        self._add_signed_in(app, "start", JobRef, self._start_job)
        self._add_signed_in(app, "stop", JobRef, self._stop_job)
        self._add_signed_in(app, "switch", SetNodeRunning, self._set_node_running)
        TransferRoutes(self._authenticator, self._backend).add_to(app)

    async def close(self) -> None:
        await self._jobs.close()
        await self._backend.close()

    def _add_signed_in(
        self,
        app: web.Application,
        name: str,
        body_type: type[T],
        handle: Callable[[Operator, T], Awaitable[object]],
        *,
        only_reads: bool = False,
    ) -> None:
        """Add a route that needs a session. That is checked before any of the body is read."""

        async def handler(request: web.Request) -> web.Response:
            operator = await self._authenticator.authenticate(request, only_reads=only_reads)
            body = await _read_json(request, body_type)
            return _json_response(await handle(operator, body))

        app.router.add_post(f"{PATH}api/{name}", handler)

    async def _sign_in(self, request: web.Request) -> web.Response:
        require_same_origin(request)
        body = await _read_json(request, SignIn)
        return _json_response(await self._authenticator.sign_in(body.code))

    async def _sign_out(self, request: web.Request) -> web.Response:
        require_same_origin(request)
        await self._authenticator.sign_out(request)
        return _json_response(None)

    async def _overview(self, operator: Operator, _: Empty) -> Overview:
        # The jobs come first, so that one which has ended is never shown beside a status from before its end.
        jobs = self._jobs.snapshot()
        status = await operator.call(operator_api.STATUS, Empty())
        local_nodes = [] if operator.read_only else await asyncio.to_thread(self._backend.local_nodes)
        return Overview(
            status=status,
            jobs=jobs,
            local_nodes=local_nodes,
            operator=operator.credential.name,
            read_only=operator.read_only,
        )

    async def _list_objects(self, operator: Operator, request: client_api.List) -> client_api.Page:
        return await operator.call(client_api.LIST, request)

    async def _set_controls(self, operator: Operator, request: operator_api.SetControls) -> Empty:
        return await operator.call(operator_api.SET_CONTROLS, request)

    async def _stat(self, operator: Operator, request: ObjectRef) -> client_api.ObjectInfo:
        return await self._backend.stat(operator, request.bucket, request.key)

    async def _issue_ticket(self, operator: Operator, request: ObjectRef) -> str:
        # The object is opened first, since the page can show an error from here but not one from following the link.
        async with self._backend.open(operator, request.bucket, request.key):
            return await self._authenticator.issue_ticket(operator, request.bucket, request.key)

    async def _start_job(self, operator: Operator, request: JobRef) -> BackgroundJob:
        return self._jobs.start(request.name, operator)

    async def _stop_job(self, _: Operator, request: JobRef) -> None:
        await self._jobs.stop(request.name)

    async def _set_node_running(self, operator: Operator, request: SetNodeRunning) -> None:
        async with self._launcher_lock:
            if request.node not in await asyncio.to_thread(self._backend.local_nodes):
                raise NotFound(f"{request.node[:128]} is not a node of a local cluster. Start or stop it on its host.")
            verb = "start" if request.running else "kill"
            self._context.events.record(f"{operator.credential.name} asked the dashboard to {verb} {request.node}")
            start_or_kill = self._backend.start_node if request.running else self._backend.kill_node
            await asyncio.to_thread(start_or_kill, request.node)


def _json_response(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


async def _read_json(request: web.Request, body_type: type[T]) -> T:
    if request.content_length is None or request.content_length > _MAX_BODY_BYTES:
        raise BadRequest(f"A request must state its length, which is at most {_MAX_BODY_BYTES:,} bytes.")
    try:
        async with asyncio.timeout(_BODY_TIMEOUT_SECONDS):
            return msgspec.json.decode(await request.read(), type=body_type)
    except (ValueError, RecursionError, OSError, web.RequestPayloadError) as error:
        raise BadRequest(f"The request is malformed or incomplete: {error}.") from None
