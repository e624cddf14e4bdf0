"""The routes behind `planaria secret`, and those by which nodes and gateways come by new secrets."""

import re
import time
from functools import partial

from aiohttp import web
from msgspec import structs

from ...protocol.errors import BadRequest, Denied, Unavailable
from ...protocol.formats.envelope import pack
from ...protocol.messages import secrets_api as api
from ...protocol.messages.route import Empty
from ...protocol.security import tokens
from ...protocol.security.keyring import Recipient, for_standby
from ...runtime.http_server import add_route, peer_address
from ...runtime.own_certificate import RENEW_BEFORE_SECONDS
from ..admin.secrets import secrets_status
from ..catalog import keyrings
from ..catalog.keyrings import Peer
from ..catalog.transaction import Snapshot, Transaction
from ..context import Context
from ..held_secrets import built_in_token
from ..leader.election import LeaderElection
from ..leader.workers import LeaderWorkers
from ..rotation import admission
from ..rotation.own_files import renewal_of
from .auth import Router, check_secret
from .leader_only import add_leader_route

_MOST_PEERS = 2_000
_UNKNOWN_DAEMON = (
    "The cluster has no key of this daemon on record, or has evicted it. "
    "Run `planaria join` on its machine with a new token, and start it again."
)


class SecretRoutes:
    def __init__(self, context: Context, election: LeaderElection) -> None:
        self._context = context
        self._catalog = context.catalog
        self._secrets = context.secrets
        self._election = election

    def add_to(self, app: web.Application) -> None:
        router = Router(app, self._context)
        add_leader_route(router, self._election, api.CHANGE_SECRETS, self._change)
        add_leader_route(router, self._election, api.SHOW_SECRETS, self._show)
        add_route(app, api.FETCH_SECRETS, self._find_daemon, self._fetch)
        add_route(app, api.ENROLL, self._authenticate_role, self._enroll)

    async def _change(self, workers: LeaderWorkers, request: api.ChangeSecrets) -> api.SecretsStatus:
        await workers.rotation.request(request)
        return await secrets_status(self._context, workers.rotation)

    async def _show(self, workers: LeaderWorkers, _: Empty) -> api.SecretsStatus:
        return await secrets_status(self._context, workers.rotation)

    async def _find_daemon(self, token: str) -> Recipient:
        public_key = token.removeprefix(api.DAEMON_TOKEN_PREFIX)
        if public_key == token or not re.fullmatch(api.PUBLIC_KEY_PATTERN, public_key):
            raise Denied(_UNKNOWN_DAEMON)
        peer, halted = await self._catalog.read_batched(
            lambda snapshot: (keyrings.find_peer(snapshot, public_key), snapshot.cluster_row.halted)
        )
        daemon = self._recipient_with(public_key, peer)
        if daemon:
            return daemon
        is_on_record = any(node.public_key == public_key for node in self._catalog.registry.nodes.values())
        if halted and not is_on_record:
            raise Unavailable(halted)  # the nodes may know the key
        raise Denied(_UNKNOWN_DAEMON)

    def _recipient_with(self, public_key: str, peer: Peer | None) -> Recipient | None:
        keyring = self._secrets.keyring
        if public_key in keyring.evicted:
            return None
        if admission.is_key_of_node(keyring, self._catalog.registry, public_key):
            return Recipient("node", public_key, "", public_key)
        if peer and peer.role != "coordinator" and peer.report and peer.report.public_key == public_key:
            return Recipient(peer.role, public_key, peer.url, public_key)
        listed = keyring.recipient(public_key)
        return listed if listed and listed.role in ("gateway", "standby") and listed.public_key else None

    async def _fetch(self, daemon: Recipient, request: api.FetchSecrets) -> api.SealedSecrets:
        if daemon.role != "node" and request.report.public_key == daemon.id:
            await self._record_peer(daemon.id, Peer(daemon.role, daemon.name, request.report))
        if request.report.version != self._secrets.keyring.daemon_version:
            await self._secrets.catch_up()
        self._secrets.require_current()
        keyring = self._secrets.keyring
        response = api.SealedSecrets(keyring.daemon_version, is_changing=keyring.stage is not None)
        if request.only_version:
            return response
        if daemon.id in keyring.evicted or (
            daemon.role == "node" and not self._recipient_with(daemon.id, None)
        ):  # meanwhile
            raise Denied(_UNKNOWN_DAEMON)
        from ...protocol.security.sealing import seal  # slow to load, and seldom needed

        role = daemon.role  # which is also the id of its token
        token_in_use = built_in_token(keyring.in_use, role)
        is_standby = role == "standby"
        secrets = api.DaemonSecrets(
            version=keyring.daemon_version,
            tokens=tuple(dict.fromkeys(built_in_token(each, role) for each in keyring.shared)),
            token_in_use=token_in_use,
            metrics_token=keyring.in_use.metrics_token,
            authorities=keyring.authorities,
            certificate=self._renew(request.certificate) if request.certificate else None,
            settings={"cluster_key": keyring.in_use.cluster_key} if is_standby else {f"{role}_token": token_in_use},
            keyring=for_standby(keyring) if is_standby else None,
            evicted_urls=keyring.evicted_urls,
        )
        return structs.replace(response, sealed=seal(daemon.public_key or "", pack(secrets)))

    def _renew(self, certificate: str) -> str | None:
        from ...protocol.security.certificates import expiry

        if not self._secrets.has_authority:
            return None
        return renewal_of(certificate, self._secrets, is_due=expiry(certificate) - time.time() < RENEW_BEFORE_SECONDS)

    async def _authenticate_role(self, token: str) -> str:
        if check_secret(self._secrets, token) not in (tokens.GATEWAY, tokens.STANDBY):
            raise Denied("Only a gateway or a standby enrolls, with the cluster's own token for that role.")
        return token

    async def _enroll(self, token: str, request: api.Enroll) -> Empty:
        is_gateway = token.startswith(f"{tokens.GATEWAY}.")
        peer = Peer("gateway" if is_gateway else "standby", request.url, request.report)
        peer_id = request.report.public_key or request.url
        earlier_id = keyrings.id_of_older_gateway(peer_address.get()) if is_gateway else request.url
        known = await self._catalog.read_batched(partial(keyrings.find_peer, peer_id=peer_id))
        keyring = self._secrets.keyring
        listed = known or keyring.recipient(peer_id)
        is_admitted = admission.may_enroll(
            keyring, peer_id, earlier_id, has_newest_token=self._secrets.is_newest(token)
        )
        if (listed and listed.role != peer.role) or not (known or is_admitted):
            raise Denied(_UNKNOWN_DAEMON)
        await self._record_peer(peer_id, peer, earlier_id if is_gateway else None)
        return Empty()

    async def _record_peer(self, peer_id: str, peer: Peer, earlier_id: str | None = None) -> None:
        def record(txn: Transaction) -> None:
            if not keyrings.find_peer(txn, peer_id) and len(keyrings.peers(txn)) >= _MOST_PEERS:
                raise BadRequest(f"The cluster keeps secrets for at most {_MOST_PEERS:,} gateways. Evict some.")
            keyrings.save_peer(txn, peer_id, peer)
            if earlier_id:
                keyrings.drop_peer(txn, earlier_id)

        def is_recorded(snapshot: Snapshot) -> bool:
            return keyrings.find_peer(snapshot, peer_id) == peer and not (
                earlier_id and keyrings.find_peer(snapshot, earlier_id)
            )

        if not await self._catalog.read_batched(is_recorded):
            await self._catalog.write_while_halted(record)
