"""Takes an operator's requests, and moves a rotation from stage to stage. It runs at the leader.

All of a rotation's state is in the keyring, so another leader goes on where this one stopped. Its waits begin anew.

Invariants:
- A keyring is published only as the successor of the one that the catalog has, and only in the leader's term.
- No stage begins while the catalog is halted or lacks nodes, since it would not know whom to wait for.
- The leader itself is never left behind.
"""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from msgspec import structs

from ...protocol.errors import BadRequest, Conflict, NotFound, PlanariaError, Unreachable
from ...protocol.ids import NodeId
from ...protocol.messages.node_api import NOTE_SECRETS
from ...protocol.messages.secrets_api import ChangeSecrets
from ...protocol.security import keyring as keyring_steps
from ...protocol.security.keyring import AuthorityFiles, Keyring, SecretName, in_words
from ...runtime.daemon import PeriodicTasks, run_all, run_periodically
from ...runtime.text import format_duration, join_names, pluralize, printable
from ..catalog import coordinators, keyrings, leases
from ..catalog.transaction import Transaction
from ..context import Context
from ..nodes.monitor import NodeMonitor
from ..planning import brokers
from . import admission, broker_check
from .census import Census, take_census
from .follower import KeyringFollower, sealed_for_all
from .parties import waits_for_daemons

_TICK_SECONDS = 0.2
_REMIND_SECONDS = 0.5
_CHECK_BROKERS_SECONDS = 1
_BROKER_CERTIFICATES_SECONDS = 6 * 3600
_PUTS_SECONDS = 600  # the longest wait for puts, since the holder of an old secret could keep one open for ever


class RotationWorker:
    def __init__(self, context: Context, monitor: NodeMonitor, follower: KeyringFollower) -> None:
        self.waits: list[str] = []  # as of the last tick; each follows "waits for"
        self.waiting_brokers: dict[str, str] = {}  # by URL, what is left to do there
        self.broker_expiries: dict[str, float] = {}  # of their certificates, by URL
        self._context = context
        self._catalog = context.catalog
        self._secrets = context.secrets
        self._monitor = monitor
        self._follower = follower
        self._changing = asyncio.Lock()
        self._reminders = PeriodicTasks("telling a node of new secrets", self._remind, _REMIND_SECONDS)
        self._left_behind: set[str] = set()  # the ids of the daemons that had not taken the last stage when it ended
        self._looked_at_certificates: tuple[object, float] = (None, -math.inf)  # of which brokers, and when
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._stage_began_at = time.monotonic()
        self._switched: tuple[int, float] | None = None  # the stamp and the time at which all used the new secrets
        self._brokers_checked_at = -math.inf
        self.waiting_brokers = {}
        self.waits = []

    async def run(self) -> None:
        try:
            await run_all(
                run_periodically("changing the secrets", self._tick, _TICK_SECONDS),
                run_periodically("reading the brokers' certificates", self._read_broker_certificates, 1),
            )
        finally:
            await self._reminders.set_keys(())

    # Requests

    async def request(self, request: ChangeSecrets) -> None:
        async with self._changing:
            await self._follower.follow()
            if self._follower.problem and (request.names or request.evict_url or request.void_invitations):
                raise Conflict(
                    f"The coordinator at {self._context.url} cannot change secrets: {self._follower.problem}."
                )
            census = await take_census(self._context)
            keyring = census.keyring
            if request.request in keyring.requests:
                return
            if request.cancel:
                await self._cancel(keyring, request)
                return
            if not (
                request.names or request.evict_url or request.void_invitations or (request.force and keyring.stage)
            ):
                return
            names = self._present(request.names, lenient=request.if_present)
            evicted = self._to_evict(request, census)
            recipients = [party.recipient for party in census.parties]
            changed = keyring_steps.requested(
                self._with_own_secrets(keyring),
                request.request,
                names,
                recipients,
                evicted=evicted,
                evicted_urls=[request.evict_url.rstrip("/")] if request.evict_url and names else (),
                force=request.force,
                void_invitations=request.void_invitations,
            )
            if not changed.stage:
                changed = keyring_steps.advanced(changed, time.time())
            # A daemon that has no key is known only by its address, which another may have one day.
            keyless = {each.id for each in recipients if each.role != "node" and not each.public_key}
            changed = structs.replace(changed, evicted=tuple(each for each in changed.evicted if each not in keyless))
            await self._publish(keyring, changed, partial(_drop_peers, evicted, request.evict_url))
            for name in filter(None, (*request.evict_nodes, request.evict_url)):
                self._context.events.record(f"{printable(name)} was evicted")
            if changed.asked and changed.asked != keyring.asked:
                self._context.events.record(f"a change of {in_words(changed.asked)} has begun")

    async def _cancel(self, keyring: Keyring, request: ChangeSecrets) -> None:
        if not (keyring.queued or keyring.repeated or keyring.stage in ("prepare", "accept")):
            raise Conflict(
                "The new secrets are in use already, so the change can only be finished."
                if keyring.stage
                else "No change of secrets is under way."
            )
        await self._publish(keyring, keyring_steps.cancelled(keyring, request.request))
        self._context.events.record("a change of secrets was cancelled")

    def _present(self, names: Sequence[SecretName], *, lenient: bool) -> list[SecretName]:
        absent: dict[SecretName, str] = {}
        if not self._secrets.has_authority:
            absent["ca"] = "The cluster has no CA of its own: the coordinator's settings name no ca_key_file."
        if not self._secrets.broker_password:
            absent["broker"] = "The named brokers have no password. That of the embedded ones changes with `nodes`."
        for name in absent.keys() & names:
            if not lenient:
                raise BadRequest(absent[name])
        return [name for name in names if name not in absent]

    def _to_evict(self, request: ChangeSecrets, census: Census) -> list[str]:
        """Every node that was forgotten is among them, so that no older copy of the catalog lets it in again."""
        records = self._catalog.registry.nodes.values()
        evicted: list[str] = [node.identity for node in records if node.state == "forgotten"]
        for name in request.evict_nodes:
            named = [node for node in records if node.name == name] or [self._catalog.registry.node(name)]
            evicted += [node.identity for node in named]
            evicted += [node.public_key for node in named if node.public_key]
        if request.evict_url:
            url = request.evict_url.rstrip("/")
            found = [party.recipient.id for party in census.parties if party.role != "node" and party.url == url]
            if not found:
                raise NotFound(
                    f"There is no gateway or coordinator at {printable(url)}. `planaria secret ls` lists them."
                )
            if url == self._context.url:
                raise Conflict(f"The coordinator at {url} leads the cluster. Stop it, or cut it off from the catalog.")
            evicted += found
        return evicted

    def _with_own_secrets(self, keyring: Keyring) -> Keyring:
        """The CA comes from its files at the first request, and the operator may have set the brokers' password."""
        if keyring.stage:
            return keyring
        settled = structs.replace(keyring.settled, broker_password=self._secrets.broker_password)
        if self._secrets.has_authority:
            authority = self._secrets.authority()
            settled = structs.replace(
                settled, authority=AuthorityFiles(authority.certificate, authority.key, authority.links)
            )
        return structs.replace(keyring, settled=settled)

    async def _publish(
        self, before: Keyring, keyring: Keyring, also: Callable[[Transaction], None] | None = None
    ) -> None:
        own_key = self._follower.public_key
        assert own_key

        def write(txn: Transaction) -> None:
            if keyrings.published(txn).version != admission.version_of(before):
                raise Unreachable("the secrets have changed meanwhile")
            if also:
                also(txn)
            keyrings.publish(
                txn, sealed_for_all(keyring, {own_key, *admission.coordinator_keys(keyring, keyrings.peers(txn))})
            )

        await self._catalog.write_as_leader(write)
        if keyring.stage != before.stage:
            self._begin_stage()
        await self._follower.follow()

    # Stages

    async def _tick(self) -> bool:
        await self._reminders.set_keys(self._nodes_to_remind())
        if not self._secrets.keyring.stage:
            return False
        census = await take_census(self._context)
        self.waits = await self._find_waits(census)
        if self.waits:
            return False
        async with self._changing:
            keyring = census.keyring
            if keyring is not self._secrets.keyring:
                return True
            if keyring.stage != "prepare":
                self._left_behind = {party.recipient.id for party in census.parties if party.state != "current"}
            completed = admission.with_learnt_keys(keyring, (party.recipient for party in census.parties))
            await self._publish(keyring, keyring_steps.advanced(completed, time.time()))
        if keyring.stage == "use":
            self._context.events.record(f"the old values of {in_words(keyring.changing)} are refused from now on")
        return True

    async def _find_waits(self, census: Census) -> list[str]:
        keyring = census.keyring
        if self._follower.problem:
            return [f"the coordinator at {self._context.url}: {self._follower.problem}"]
        if census.is_halted:
            return ["the catalog to be rebuilt"]
        if census.missing_nodes and not keyring.forced:
            return [f"{join_names(census.missing_nodes)} to register"]
        waits = waits_for_daemons(keyring, census.parties, time.monotonic() - self._stage_began_at, self._left_behind)
        if waits or keyring.stage != "use" or keyring.forced:
            return waits
        return [*await self._waits_for_puts(census), *await self._waits_for_brokers(keyring)]

    async def _waits_for_puts(self, census: Census) -> list[str]:
        """A put that began earlier has a grant under the old secret, and may have such receipts."""
        if "nodes" not in census.keyring.changing:
            return []
        if not self._switched:
            self._switched = (
                await self._catalog.read_batched(lambda snapshot: snapshot.cluster_row.stamp),
                time.monotonic(),
            )
        stamp, switched_at = self._switched
        left_seconds = switched_at + _PUTS_SECONDS - time.monotonic()
        puts = await self._catalog.read_batched(partial(leases.begun_before, stamp=stamp + 1))
        if not puts or left_seconds <= 0:
            return []
        return [f"{pluralize(len(puts), 'put')} that began earlier, for at most {format_duration(_PUTS_SECONDS)}"]

    async def _waits_for_brokers(self, keyring: Keyring) -> list[str]:
        if not {"broker", "ca"} & {*keyring.changing}:
            return []
        if time.monotonic() - self._brokers_checked_at > _CHECK_BROKERS_SECONDS:
            settings = self._context.settings
            named = brokers.all_brokers(settings, self._catalog.registry.topology, self._monitor.found_brokers)
            checks = (broker_check.what_is_left(self._secrets.login(each), keyring, settings.ca_file) for each in named)
            clauses = await asyncio.gather(*checks)
            self.waiting_brokers = {each.url: clause for each, clause in zip(named, clauses, strict=True) if clause}
            self._brokers_checked_at = time.monotonic()
        return [
            f"the broker at {url}: {clause}. Join its machine again with a new token from `planaria coordinator invite "
            "broker`, or give it what `planaria secret broker-password` prints. Then reload it"
            for url, clause in self.waiting_brokers.items()
        ]

    # Nodes

    def _nodes_to_remind(self) -> list[NodeId]:
        """One that has a problem tries again by itself, so it is reminded only during a rotation."""
        keyring = self._secrets.keyring
        if not keyring.daemon_version:
            return []
        now = time.monotonic()
        behind = []
        for identity in self._context.cluster_view().up:
            heartbeat = self._context.presence.of(identity, now).heartbeat
            report = heartbeat.secrets if heartbeat else None
            if report and report.version != keyring.daemon_version and (keyring.stage or not report.problem):
                behind.append(identity)
        return behind

    async def _remind(self, identity: NodeId) -> None:
        if node := self._context.cluster_view().by_identity.get(identity):
            with suppress(PlanariaError):
                version = self._secrets.keyring.daemon_version
                await self._monitor.record_heartbeat(await self._context.node_client.call(node, NOTE_SECRETS, version))

    async def _read_broker_certificates(self) -> None:
        settings = self._context.settings
        named = brokers.all_brokers(settings, self._catalog.registry.topology, self._monitor.found_brokers)
        urls = [broker.url for broker in named if broker.url not in self._monitor.broker_errors]
        earlier_urls, looked_at = self._looked_at_certificates
        if urls != earlier_urls or time.monotonic() - looked_at > _BROKER_CERTIFICATES_SECONDS:
            self._looked_at_certificates = (urls, time.monotonic())
            self.broker_expiries = await broker_check.certificate_expiries(urls, settings.ca_file)


def _drop_peers(evicted: Sequence[str], url: str | None, txn: Transaction) -> None:
    if url:
        coordinators.forget(txn, url.rstrip("/"))
        for peer_id in evicted:
            keyrings.drop_peer(txn, peer_id)
