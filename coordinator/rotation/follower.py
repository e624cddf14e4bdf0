"""Keeps this coordinator's keyring and certificate current. It runs at every coordinator, the leader included.

Invariants:
- A keyring is used only once it is in this coordinator's files, and reported only once it is used.
- The keyring with the higher serial wins, and of two with one serial the catalog's. So a catalog that was lost or
  restored is given the keyring again, and takes no secret back.
"""

import asyncio
import logging
import math
import time
from contextlib import suppress
from functools import partial

from ...protocol.errors import PlanariaError, describe
from ...protocol.formats.envelope import pack, unpack
from ...protocol.messages.secrets_api import SecretsReport
from ...protocol.security.keyring import Keyring
from ...protocol.security.tokens import fingerprint
from ...runtime import own_certificate
from ...runtime.daemon import run_all, run_periodically
from ...runtime.own_certificate import OwnCertificate, in_own_thread, reload_certificate
from ...runtime.secret_fetcher import NO_SETTINGS_FILE
from ..catalog import keyrings
from ..catalog.keyrings import Peer, Published
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from . import admission, own_files

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.2
_LOOK_ANYWAY_SECONDS = 60
_RETRY_SECONDS = 2
_CATCH_UP_SECONDS = 1  # a refused token makes the coordinator look at most this often, and for at most this long
_PROBLEM_CHARACTERS = 500


def sealed_for_all(keyring: Keyring, public_keys: set[str]) -> Published:
    from ...protocol.security.sealing import seal  # slow to load, and seldom needed

    sealed = {key: seal(key, pack(keyring)) for key in public_keys}
    node_tokens = tuple(fingerprint(each.node_token) for each in keyring.accepted)
    return Published(keyring.serial, admission.version_of(keyring), sealed, node_tokens)


class KeyringFollower:
    def __init__(self, context: Context) -> None:
        """This blocks."""
        self.problem: str | None = (
            None  # why this coordinator does not have the catalog's keyring, or could not take one
        )
        self._context = context
        self._catalog = context.catalog
        self._secrets = context.secrets
        self._files = context.secrets.files
        self._key = None
        self._certificate: OwnCertificate | None = None
        self._certificate_problem: str | None = None
        self._following = asyncio.Lock()
        self._seen: object = None  # what `_signal` gave before the last look
        self._look_at = -math.inf  # when to look even if that has not changed
        self._catching_up: asyncio.Task[None] | None = None
        self._caught_up_at = -math.inf
        try:
            self._key = self._files.daemon_key() if self._files else None
        except OSError as error:
            self.problem = f"it cannot keep a key in {error.filename}: {describe(error)}"
        if not self._files:
            self.problem = NO_SETTINGS_FILE
        if self._catalog.shared:
            self._secrets.catch_up = self._catch_up

    @property
    def public_key(self) -> str | None:
        return self._key.public if self._key else None

    async def begin(self) -> None:
        """Take a keyring that was published while this coordinator was away. It writes nothing to the catalog."""
        await self._adopt(await self._catalog.read_uncompared(keyrings.published))
        await self._check_certificate()

    async def run(self) -> None:
        await run_all(
            run_periodically("following the secrets", self._tick, _TICK_SECONDS),
            run_periodically("renewing the certificate", self._check_certificate, own_certificate.CHECK_SECONDS),
        )

    async def follow(self) -> None:
        def read(snapshot: Snapshot) -> tuple[Published, dict[str, Peer]]:
            return keyrings.published(snapshot), keyrings.peers(snapshot)

        async with self._following:
            published, peers = await self._catalog.read_uncompared(read)
            await self._adopt(published)
            own_id = self.public_key or self._context.url
            own = self._own_record()
            if self._context.url and (peers.get(own_id) != own or self._is_to_publish(published, peers)):
                await self._catalog.write_while_halted(partial(self._report, own_id, own))

    def _signal(self) -> object:
        return self._catalog.registry.stamp, self._certificate, self._certificate_problem

    async def _tick(self) -> None:
        signal = self._signal()
        if signal != self._seen or time.monotonic() > self._look_at:
            self._seen = signal
            self._look_at = time.monotonic() + _RETRY_SECONDS
            await self.follow()
            if not (self.problem and self._key):
                self._look_at = time.monotonic() + _LOOK_ANYWAY_SECONDS

    async def _catch_up(self) -> None:
        async def follow() -> None:
            with suppress(PlanariaError):
                await self.follow()

        is_idle = not self._catching_up or self._catching_up.done()
        if is_idle and time.monotonic() - self._caught_up_at > _CATCH_UP_SECONDS:
            self._caught_up_at = time.monotonic()
            self._catching_up = asyncio.create_task(follow())
        if self._catching_up:
            await asyncio.wait([self._catching_up], timeout=_CATCH_UP_SECONDS)

    async def _adopt(self, published: Published) -> None:
        await self._take(published)
        held = self._secrets.keyring
        is_refused = fingerprint(held.in_use.node_token) not in published.node_tokens
        self._secrets.is_behind = published.serial > held.serial
        self._secrets.is_outdated = self._secrets.is_behind and is_refused

    async def _take(self, published: Published) -> None:
        before = self._secrets.keyring
        if not (self._key and self._files):
            return
        if published.serial < before.serial or published.version == admission.version_of(before):
            self.problem = None
            return
        if self._key.public not in published.sealed:
            self._note_problem("the secrets have changed, and no coordinator has given it the new ones")
            return
        from ...protocol.security.sealing import unseal  # slow to load, and seldom needed

        keyring = unpack(unseal(self._key.private, published.sealed[self._key.public]), Keyring)
        try:
            await in_own_thread(partial(own_files.store, self._context.settings, self._files, before, keyring))
        except (PlanariaError, OSError) as error:
            self._note_problem(f"it cannot write its files: {describe(error).rstrip('.')}")
            return
        await self._check_certificate()
        self._secrets.use(keyring)
        self.problem = None

    def _note_problem(self, problem: str) -> None:
        if problem != self.problem:
            log.warning("this coordinator does not have the cluster's present secrets", extra={"cause": problem})
        self.problem = problem

    def _own_record(self) -> Peer:
        keyring = self._secrets.keyring
        certificate = self._certificate
        problem = self.problem or self._certificate_problem
        report = SecretsReport(
            public_key=self.public_key,
            version=admission.version_of(keyring),
            certificate_expires=certificate.expires if certificate else None,
            renews_certificate=bool(certificate and certificate.is_renewable and self._secrets.has_authority),
            problem=problem and problem[:_PROBLEM_CHARACTERS],
        )
        proof = admission.proof_of(keyring.accepted[0].cluster_key, self.public_key or "")
        return Peer("coordinator", self._context.url, report, proof)

    def _is_to_publish(self, published: Published, peers: dict[str, Peer]) -> bool:
        keyring = self._secrets.keyring
        if not keyring.serial or published.version != admission.version_of(keyring):
            return published.serial < keyring.serial
        return not admission.coordinator_keys(keyring, peers) <= published.sealed.keys()

    def _report(self, own_id: str, own: Peer, txn: Transaction) -> None:
        peers = keyrings.peers(txn)
        for peer_id, peer in list(peers.items()):
            is_predecessor = peer.url == own.url or not self._catalog.shared
            if peer.role == "coordinator" and peer_id != own_id and is_predecessor:
                keyrings.drop_peer(txn, peer_id)
                del peers[peer_id]
        keyring = self._secrets.keyring
        if own_id not in peers and keyrings.published(txn).serial > keyring.serial:
            keyrings.notify_coordinators(txn)  # one of them may seal the keyring to this one
        keyrings.save_peer(txn, own_id, own)
        peers[own_id] = own
        if self._is_to_publish(keyrings.published(txn), peers):
            keyrings.publish(txn, sealed_for_all(keyring, admission.coordinator_keys(keyring, peers)))

    async def _check_certificate(self) -> None:
        settings = self._context.settings

        def renew_and_reload() -> OwnCertificate | None:
            self._certificate = reload_certificate(settings)
            if self._certificate and self._certificate.is_due(time.time()):
                own_files.renew_certificate(settings, self._secrets, is_due=True)
                return reload_certificate(settings)
            return self._certificate

        if not (settings.cert_file or settings.ca_file):
            return
        try:
            self._certificate = await in_own_thread(renew_and_reload)
        except (PlanariaError, OSError) as error:
            self._certificate_problem = f"it cannot read or replace its certificate: {describe(error).rstrip('.')}"
        else:
            self._certificate_problem = None
