"""The rules and the polling of client/admin.py, against a coordinator whose responses are scripted."""

import asyncio
from types import SimpleNamespace

import pytest
from msgspec import structs
from planaria.client import NotFound, Unavailable, admin
from planaria.protocol.messages import operator_api as api
from planaria.protocol.messages.dashboard_api import PATH, LoginCode
from planaria.protocol.messages.route import Empty

STALL_SECONDS = admin.REBUILD_STALL_SECONDS
REBUILT = api.RebuildResult(
    outdated=True,
    epoch=2,
    nodes=4,
    away=[],
    buckets=1,
    objects=3,
    adopted=3,
    removed=0,
    adopted_shards=12,
    damaged_shards=0,
    in_doubt=0,
)


class ScriptedSession:
    """Returns the responses in order, raises those that are errors, and records each call."""

    def __init__(self, *responses):
        self.responses = list(responses)
        self.calls = []

    async def call(self, route, request):
        self.calls.append((route, request))
        response = self.responses.pop(0)
        if isinstance(response, BaseException):
            raise response
        return response

    def requests_to(self, route):
        return [request for called, request in self.calls if called is route]


@pytest.fixture(autouse=True)
def no_pause_between_polls(monkeypatch):
    monkeypatch.setattr(admin, "_POLL_SECONDS", 0)


def in_doubt(version, key, **changes):
    plain = api.InDoubtVersion(version, "default", key, size=1, parts=[], whole=True, replaces=False, overtaken=False)
    return structs.replace(plain, **changes)


def rebuilding(phase="shards", fraction=0.5, blocker=None, result=None):
    return api.RebuildStatus(phase, fraction, blocker, result)


def repair_progress(*, idle, blockers=()):
    return api.RepairProgress(idle=idle, moving=False, remaining_bytes=0, blockers=list(blockers))


def cluster_status(repair=None, halted=None, **objects):
    return api.Status(
        nodes=[],
        objects=api.ObjectCounts(**objects),
        repair=repair or api.RepairStatus(),
        buckets=[],
        notes=[],
        unreadable=[],
        events=[],
        halted=halted,
        coordinator="",
    )


@pytest.mark.parametrize("risk", [{"whole": False}, {"parts": [1, 2]}, {"replaces": True}, {"overtaken": True}])
def test_a_version_that_needs_judgement_is_not_safe_to_adopt(risk):
    assert admin.safe_to_adopt([in_doubt("1", "risky", **risk), in_doubt("2", "plain")]) == ["2"]


@pytest.mark.parametrize(
    ("rival", "safe"),
    [({}, []), ({"parts": [1]}, []), ({"whole": False}, ["1"]), ({"bucket": "other"}, ["1", "2"])],
)
def test_only_a_readable_version_of_the_same_key_is_a_rival(rival, safe):
    assert admin.safe_to_adopt([in_doubt("1", "key"), in_doubt("2", "key", **rival)]) == safe


def test_adopting_all_applies_the_rule_across_pages():
    plain = in_doubt("2", "plain")
    session = ScriptedSession([in_doubt("1", "twice"), plain], [in_doubt("3", "twice")], [], plain)
    reported = []
    result = asyncio.run(admin.adopt(session, None, report=reported.append))
    assert [request.after for request in session.requests_to(api.LIST_IN_DOUBT)] == ["", "2", "3"]
    assert session.requests_to(api.ADOPT) == [api.ResolveInDoubt("2", force=False)]
    assert result == admin.ResolveResult([plain], still_in_doubt=2)
    assert reported == [plain]


def test_a_named_version_is_adopted_once_whatever_the_rule_says():
    risky = in_doubt("1", "key", replaces=True)
    session = ScriptedSession([risky], [], risky)
    assert asyncio.run(admin.adopt(session, ["1", "1"], force=True)) == admin.ResolveResult([risky], still_in_doubt=0)
    assert session.requests_to(api.ADOPT) == [api.ResolveInDoubt("1", force=True)]


def test_discarding_all_includes_what_is_not_safe_to_adopt():
    versions = [in_doubt("1", "a"), in_doubt("2", "b", whole=False)]
    session = ScriptedSession(versions, [], *versions)
    assert asyncio.run(admin.discard(session, None)).resolved == versions
    assert [request.version for request in session.requests_to(api.DISCARD)] == ["1", "2"]


@pytest.mark.parametrize("resolve", [admin.adopt, admin.discard])
def test_one_unknown_version_or_an_empty_list_resolves_nothing(resolve):
    session = ScriptedSession([in_doubt("1", "a")], [], [in_doubt("1", "a")], [])
    with pytest.raises(NotFound, match="Not in doubt: 7"):
        asyncio.run(resolve(session, ["1", "7"]))
    assert asyncio.run(resolve(session, [])) == admin.ResolveResult([], still_in_doubt=1)
    assert session.requests_to(api.ADOPT) == session.requests_to(api.DISCARD) == []


def test_a_rebuild_is_stalled_once_it_has_been_blocked_at_one_position_for_too_long():
    detector = admin.StallDetector()
    blocked = rebuilding(blocker="node-1 is down.")
    assert not detector.is_stalled(blocked, now=1000)
    assert not detector.is_stalled(blocked, now=1000 + STALL_SECONDS)
    assert detector.is_stalled(blocked, now=1001 + STALL_SECONDS)


@pytest.mark.parametrize("change", [{"fraction": 0.6}, {"phase": "records"}, {"blocker": None}])
def test_progress_or_a_cleared_blocker_restarts_the_stall_timer(change):
    detector = admin.StallDetector()
    blocked = rebuilding(blocker="node-1 is down.")
    changed = structs.replace(blocked, **change)
    blocked_again = structs.replace(changed, blocker=blocked.blocker)
    assert not detector.is_stalled(blocked, now=0)
    assert not detector.is_stalled(changed, now=1000)
    assert not detector.is_stalled(blocked_again, now=1000 + STALL_SECONDS)
    assert detector.is_stalled(blocked_again, now=1001 + STALL_SECONDS)


def test_a_rebuild_is_polled_under_one_request_id_until_it_has_a_result():
    unfinished = [rebuilding("nodes"), rebuilding("shards")]
    session = ScriptedSession(*unfinished, rebuilding(result=REBUILT))
    reported = []
    assert asyncio.run(admin.rebuild_catalog(session, reported.append)) == REBUILT
    assert reported == unfinished
    assert len(set(session.requests_to(api.REBUILD))) == 1


def test_waiting_for_a_stalled_rebuild_ends_with_its_blocker(monkeypatch):
    readings = iter([0, STALL_SECONDS + 1])
    monkeypatch.setattr(admin, "time", SimpleNamespace(monotonic=lambda: next(readings)))
    blocked = rebuilding(blocker="node-1 is down.")
    with pytest.raises(Unavailable, match=r"held up.*node-1 is down"):
        asyncio.run(admin.rebuild_catalog(ScriptedSession(blocked, blocked)))


def test_a_result_that_comes_with_a_blocker_is_an_error():
    session = ScriptedSession(rebuilding(blocker="Run it again.", result=REBUILT))
    with pytest.raises(Unavailable, match="Run it again"):
        asyncio.run(admin.rebuild_catalog(session))


def test_a_repair_reports_only_its_own_work():
    counters = ["rounds", "escalations", "published_bytes", "delivered_bytes", "rs_bytes", "copied_bytes"]
    counters += ["cross_site_bytes", "rs_cross_site_bytes"]
    growth = {name: number for number, name in enumerate(counters, 1)}
    before = api.RepairStatus(**dict.fromkeys(counters, 100))
    after = api.RepairStatus(**{name: 100 + growth[name] for name in counters})
    session = ScriptedSession(
        cluster_status(before, degraded=1),
        repair_progress(idle=False),
        repair_progress(idle=True),
        cluster_status(after, healthy=1),
    )
    result = asyncio.run(admin.repair_now(session))
    assert result.work == admin.RepairWork(**growth)
    assert result.healthy
    assert [request.immediate for request in session.requests_to(api.POLL_REPAIR)] == [True, True]


@pytest.mark.parametrize("trouble", [{"degraded": 1}, {"unreadable": 1}, {"halted": "The catalog is out of date."}])
def test_a_repair_that_leaves_trouble_is_not_healthy(trouble):
    status = cluster_status(**trouble)
    session = ScriptedSession(status, repair_progress(idle=True, blockers=["No node has room."]), status)
    result = asyncio.run(admin.repair_now(session))
    assert not result.healthy
    assert result.blockers == ["No node has room."]


@pytest.mark.parametrize(("response", "confirmed"), [(Empty(), True), (Unavailable("No coordinator responds."), False)])
def test_cancelling_the_wait_stops_the_rebalance(response, confirmed):
    session = ScriptedSession(response)
    stopped = asyncio.Event()

    async def wait():
        async with admin.stop_rebalance_if_cancelled(session, stopped.set):
            asyncio.current_task().cancel()
            await asyncio.Event().wait()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(wait())
    assert session.calls == [(api.SET_CONTROLS, api.SetControls(stop_moving=True))]
    assert stopped.is_set() == confirmed


def test_a_wait_that_fails_leaves_the_rebalance_running():
    session = ScriptedSession(Unavailable("No coordinator responds."), Empty())

    async def wait():
        async with admin.stop_rebalance_if_cancelled(session, on_stopped=pytest.fail):
            await admin.wait_for_repair(session, immediate=False)

    with pytest.raises(Unavailable):
        asyncio.run(wait())
    assert session.requests_to(api.SET_CONTROLS) == []


@pytest.mark.parametrize(("responder", "used"), [("https://b:1", "https://b:1"), ("https://inner:1", "https://a:1")])
def test_the_dashboard_is_opened_at_a_url_that_this_client_knows(responder, used):
    session = ScriptedSession(LoginCode(code="secret", coordinator=responder, seconds=60))
    session.connections = SimpleNamespace(settings=SimpleNamespace(coordinators=("https://a:1/", "https://b:1/")))
    assert asyncio.run(admin.dashboard_login(session)).url == f"{used}{PATH}#code=secret"
