"""The long-lived objects that the parts of a running coordinator share, and the views that derive from them."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from ..protocol.errors import Unavailable
from ..protocol.ids import NodeId
from ..protocol.messages.route import Request, Response, Route
from ..protocol.security.tokens import Signer
from ..protocol.transport.http_client import Http
from .catalog.database import Catalog
from .events import EventLog
from .held_secrets import HeldSecrets
from .model.cluster_view import ClusterView, NodeView
from .model.presence import Presence
from .node_client import NodeClient
from .planning.blame import BlameList
from .planning.broker_faults import BrokerFaults
from .planning.delivery_schedule import DeliverySchedule
from .planning.patience import Patience
from .planning.placer import Placer
from .planning.places import Places
from .segment_locks import SegmentLocks
from .settings import CoordinatorSettings

_VIEW_MAX_AGE_SECONDS = 0.1
_CHECK_NODE_SECONDS = 1


class Revision(NamedTuple):
    """A change detector: whatever was worked out from the catalog and presence holds while this stays equal.

    Some changes move neither counter, such as a node's free space or the end of its grace period. So the time slot
    advances by itself, and bounds how long those go unnoticed.
    """

    stamp: int
    presence_changes: int
    time_slot: int

    @classmethod
    def at(cls, stamp: int, presence: Presence, now: float, max_age_seconds: float) -> "Revision":
        return cls(stamp, presence.changes, int(now // max_age_seconds))


class Context:
    def __init__(
        self, settings: CoordinatorSettings, catalog: Catalog, http: Http, settings_file: Path | None = None
    ) -> None:
        self.settings = settings
        self.settings_file = settings_file  # None if all settings came from the environment
        self.catalog = catalog
        self.http = http
        self.url = ""  # at which others reach this coordinator; the daemon sets it once it listens
        self.secrets = HeldSecrets(settings, settings_file)
        self.node_client = NodeClient(http, lambda: self.signer)
        self.certificate_expiries: dict[str, float] = {}  # by a node's identity, as its last probe saw it
        self.blames = BlameList()  # tasks that fail add to it
        self.broker_faults = BrokerFaults()  # `start_broker` keeps it
        # The NodeMonitor feeds it; everyone else only reads.
        self.presence = Presence(settings.grace_seconds, settings.wait_seconds, settings.silence_seconds)
        self.deliveries = DeliverySchedule(settings.silence_seconds)  # the OutboxSender feeds it
        self.events = EventLog()
        self.segment_locks = SegmentLocks()
        self._patient_jobs: dict[Patience, str] = {}  # those that run, each in words; `patient_job` changes it
        self._placer = Placer(catalog.registry)
        self._places: Places | None = None
        self._views: dict[bool, tuple[Revision, ClusterView]] = {}  # the latest, by `immediate`

    @property
    def signer(self) -> Signer:
        return self.secrets.signer

    def cluster_view(self, *, immediate: bool = False) -> ClusterView:
        """The nodes as they are now. With `immediate`, those that are down count as lost."""
        now = time.monotonic()
        registry = self.catalog.registry
        revision = Revision.at(registry.stamp, self.presence, now, _VIEW_MAX_AGE_SECONDS)
        cached = self._views.get(immediate)
        if cached and cached[0] == revision:
            return cached[1]
        view = ClusterView.of(registry, self.presence, now, immediate=immediate)
        self._views[immediate] = (revision, view)
        return view

    async def call_while_up(self, node: NodeView, route: Route[Request, Response], request: Request) -> Response:
        """Gives up as soon as the node is marked down, without waiting for the route's timeout."""
        call = asyncio.create_task(self.node_client.call(node, route, request))
        try:
            while True:
                await asyncio.wait([call], timeout=_CHECK_NODE_SECONDS)
                if call.done():
                    return call.result()
                if node.identity not in self.cluster_view().up:
                    raise Unavailable("it went down")
        finally:
            call.cancel()

    @contextmanager
    def patient_job(self, job: str, is_in_the_way: Callable[[], bool]) -> Iterator[Patience]:
        """The patience of a job, whose waits `outage_notes` describes for as long as the context lasts."""
        patience = Patience(self.settings.stall_seconds, self.settings.grace_seconds, is_in_the_way)
        self._patient_jobs[patience] = job
        try:
            yield patience
        finally:
            del self._patient_jobs[patience]

    def outage_notes(self) -> list[str]:
        notes = (patience.note(job, time.monotonic()) for patience, job in self._patient_jobs.items())
        return sorted({note for note in notes if note})

    def report_failure(self, identity: NodeId) -> None:
        """A job or a client failed on this node. It is probed soon; the report alone never marks it down."""
        if self.catalog.registry.belongs(identity):
            self.presence.request_probe(identity, time.monotonic())

    def blamed_nodes(self) -> frozenset[NodeId]:
        """Those that are up but have failed a task lately. Work does without them where it can."""
        return self.blames.nodes(self.cluster_view(), time.monotonic())

    def placer(self) -> Placer:
        """The placer for the current registry."""
        if self._placer.stamp != self.catalog.registry.stamp:
            self._placer = Placer(self.catalog.registry)
        return self._placer

    def places(self) -> Places:
        """Where clients stand, by the current registry."""
        placer = self.placer()
        if not self._places or self._places.stamp != placer.stamp:
            urls = {name: record.url for name, record in self.catalog.registry.nodes_by_name.items()}
            self._places = Places(placer, urls)
        return self._places
