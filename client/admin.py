"""An operator's actions that take more than one call to the coordinator.

Repair, rebalancing, scrubs and rebuilds run in the coordinator. The functions here start them and poll until they end.
Every poll of one wait carries the same request id, so that it follows the work and does not start it again.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from ..protocol.errors import NotFound, PlanariaError, Unavailable
from ..protocol.ids import new_id
from ..protocol.messages import operator_api as api
from ..protocol.messages.route import Empty, Request, Response, Route
from ..runtime.text import join_names
from .session import Session

_POLL_SECONDS = 0.1
REBUILD_STALL_SECONDS = 40  # longer than a node waits between two registrations


def _ignore(_status: object) -> None:
    """The `report` of a caller that shows no progress."""


async def _poll(
    session: Session,
    route: Route[Request, Response],
    request: Request,
    *,
    is_done: Callable[[Response], bool],
    report: Callable[[Response], None],
) -> Response:
    """Repeat a call until its response is done, and return that response. Each earlier one goes to `report`."""
    while True:
        response = await session.call(route, request)
        if is_done(response):
            return response
        report(response)
        await asyncio.sleep(_POLL_SECONDS)


async def wait_for_repair(
    session: Session, *, immediate: bool, report: Callable[[api.RepairProgress], None] = _ignore
) -> api.RepairProgress:
    """Wait until repair and rebalancing can do no more. With `immediate`, nodes that are down count as lost."""
    request = api.PollRepair(new_id(), immediate)
    return await _poll(session, api.POLL_REPAIR, request, is_done=lambda progress: progress.idle, report=report)


@dataclass(frozen=True)
class RepairWork:
    """How much the coordinator's repair counters grew between two readings."""

    rounds: int
    escalations: int
    published_bytes: int
    delivered_bytes: int
    rs_bytes: int
    copied_bytes: int
    cross_site_bytes: int
    rs_cross_site_bytes: int

    @classmethod
    def between(cls, before: api.RepairStatus, after: api.RepairStatus) -> "RepairWork":
        return cls(
            rounds=after.rounds - before.rounds,
            escalations=after.escalations - before.escalations,
            published_bytes=after.published_bytes - before.published_bytes,
            delivered_bytes=after.delivered_bytes - before.delivered_bytes,
            rs_bytes=after.rs_bytes - before.rs_bytes,
            copied_bytes=after.copied_bytes - before.copied_bytes,
            cross_site_bytes=after.cross_site_bytes - before.cross_site_bytes,
            rs_cross_site_bytes=after.rs_cross_site_bytes - before.rs_cross_site_bytes,
        )


@dataclass(frozen=True)
class RepairResult:
    work: RepairWork
    blockers: list[str]
    status: api.Status  # read after the repair ended

    @property
    def healthy(self) -> bool:
        """A halted catalog is out of date, so its counts of objects cannot show that all is well."""
        objects = self.status.objects
        return not (objects.degraded or objects.unreadable or self.status.halted)


async def repair_now(session: Session, report: Callable[[api.RepairProgress], None] = _ignore) -> RepairResult:
    """Repair whatever can be repaired, without waiting for nodes that are down to return."""
    before = await session.call(api.STATUS, Empty())
    progress = await wait_for_repair(session, immediate=True, report=report)
    after = await session.call(api.STATUS, Empty())
    return RepairResult(RepairWork.between(before.repair, after.repair), progress.blockers, after)


async def stop_rebalance(session: Session) -> None:
    await session.call(api.SET_CONTROLS, api.SetControls(stop_moving=True))


@asynccontextmanager
async def stop_rebalance_if_cancelled(session: Session, on_stopped: Callable[[], None]) -> AsyncIterator[None]:
    """Stop the rebalance if the block is cancelled, as it is by Ctrl-C.

    `on_stopped` is called only if the coordinator confirmed the stop. The cancellation goes on in either case.
    """
    try:
        yield
    except asyncio.CancelledError:
        with suppress(PlanariaError):
            await stop_rebalance(session)
            on_stopped()
        raise


async def scrub(session: Session, report: Callable[[api.ScrubStatus], None] = _ignore) -> api.ScrubStatus:
    """Start a scrub, or join the one that is under way, and wait for it to end."""
    return await _poll(session, api.SCRUB, api.Scrub(new_id()), is_done=lambda status: status.done, report=report)


class StallDetector:
    """Tells a rebuild that is blocked from one that is slow. A rebuild that names no blocker is never stalled."""

    def __init__(self) -> None:
        self._position: tuple[str, float] | None = None  # the phase and fraction of the latest status
        self._progressed_at = 0.0  # when a status last had a new position, or no blocker

    def is_stalled(self, status: api.RebuildStatus, now: float) -> bool:
        """Record a status, and return whether the rebuild has been blocked at one position for too long."""
        position = (status.phase, status.fraction)
        if position != self._position or not status.blocker:
            self._position = position
            self._progressed_at = now
        return now - self._progressed_at > REBUILD_STALL_SECONDS


async def rebuild_catalog(session: Session, report: Callable[[api.RebuildStatus], None] = _ignore) -> api.RebuildResult:
    """Start a rebuild, or join the one that is under way, and wait for its result.

    Raises Unavailable if it stalls. The rebuild itself continues in the coordinator, as it does if this is cancelled.
    """
    detector = StallDetector()

    def check_and_report(status: api.RebuildStatus) -> None:
        if detector.is_stalled(status, time.monotonic()):
            raise Unavailable(f"The rebuild is held up, and goes on when it can: {status.blocker}")
        report(status)

    request = api.Rebuild(new_id())
    final = await _poll(
        session, api.REBUILD, request, is_done=lambda status: status.result is not None, report=check_and_report
    )
    # A result comes with a blocker if a node arrived at the last moment with yet another history.
    if final.blocker or final.result is None:
        raise Unavailable(final.blocker)
    return final.result


async def list_in_doubt(session: Session) -> list[api.InDoubtVersion]:
    """Every version that is in doubt, in the order of their ids."""
    versions: list[api.InDoubtVersion] = []
    after = ""
    while page := await session.call(api.LIST_IN_DOUBT, api.ListInDoubt(after)):
        versions += page
        after = page[-1].version
    return versions


def safe_to_adopt(in_doubt: Collection[api.InDoubtVersion]) -> list[str]:
    """The ids of the versions that can be adopted without an operator's judgement. This is the rule of `adopt --all`.

    Such a version is readable, and is the only readable version in doubt under its key. It would neither replace an
    object nor undo a delete. It is not a multipart upload, whose last parts could be missing unnoticed.
    """
    readable = [doubt for doubt in in_doubt if doubt.whole]
    versions_per_key = Counter((doubt.bucket, doubt.key) for doubt in readable)
    return [
        doubt.version
        for doubt in readable
        if versions_per_key[doubt.bucket, doubt.key] == 1 and not (doubt.parts or doubt.replaces or doubt.overtaken)
    ]


@dataclass(frozen=True)
class ResolveResult:
    resolved: list[api.InDoubtVersion]
    still_in_doubt: int


async def adopt(
    session: Session,
    versions: Sequence[str] | None,
    *,
    force: bool = False,
    report: Callable[[api.InDoubtVersion], None] = _ignore,
) -> ResolveResult:
    """Make objects of these versions in doubt or, for None, of all that are safe to adopt."""
    in_doubt = await list_in_doubt(session)
    if versions is None:
        versions = safe_to_adopt(in_doubt)
    return await _resolve(session, api.ADOPT, versions, in_doubt=in_doubt, force=force, report=report)


async def discard(
    session: Session, versions: Sequence[str] | None, *, report: Callable[[api.InDoubtVersion], None] = _ignore
) -> ResolveResult:
    """Delete these versions in doubt or, for None, all of them."""
    in_doubt = await list_in_doubt(session)
    if versions is None:
        versions = [doubt.version for doubt in in_doubt]
    return await _resolve(session, api.DISCARD, versions, in_doubt=in_doubt, force=False, report=report)


async def _resolve(
    session: Session,
    route: Route[api.ResolveInDoubt, api.InDoubtVersion],
    versions: Sequence[str],
    *,
    in_doubt: Collection[api.InDoubtVersion],
    force: bool,
    report: Callable[[api.InDoubtVersion], None],
) -> ResolveResult:
    """Every id is checked before the first version is resolved, so that a mistyped one changes nothing."""
    known = {doubt.version: doubt for doubt in in_doubt}
    if unknown := [version for version in versions if version not in known]:
        raise NotFound(f"Not in doubt: {join_names(unknown)}. `planaria catalog doubts` lists what is.")
    resolved = []
    for version in dict.fromkeys(versions):
        doubt = await session.call(route, api.ResolveInDoubt(version, force))
        if not doubt.key:  # the response to a repeat, since the catalog no longer has the details
            doubt = known[version]
        resolved.append(doubt)
        report(doubt)
    return ResolveResult(resolved, still_in_doubt=len(known) - len(resolved))


@dataclass(frozen=True, repr=False)
class DashboardLogin:
    page: str
    code: str  # signs one browser tab in
    expires_seconds: float

    @property
    def url(self) -> str:
        """The code is in the fragment, which a browser sends to no server, so it reaches no log."""
        return f"{self.page}#code={self.code}"


async def dashboard_login(session: Session, *, read_only: bool = False) -> DashboardLogin:
    from ..protocol.messages.dashboard_api import ISSUE_LOGIN_CODE, ISSUE_READ_ONLY_CODE, PATH

    known_urls = [url.rstrip("/") for url in session.connections.settings.coordinators]
    login = await session.call(ISSUE_READ_ONLY_CODE if read_only else ISSUE_LOGIN_CODE, Empty())
    # Use the coordinator that responded, unless this client reaches it under another name, as through a tunnel.
    coordinator = login.coordinator if login.coordinator in known_urls else known_urls[0]
    return DashboardLogin(coordinator + PATH, login.code, login.seconds)
