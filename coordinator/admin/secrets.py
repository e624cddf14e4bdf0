"""What `secret ls` and `status` report of the secrets and the certificates."""

import time
from typing import Literal

from ...protocol.errors import BadRequest
from ...protocol.messages.secrets_api import DaemonInfo, SecretInfo, SecretsStatus
from ...protocol.security.keyring import SECRET_NAMES, Keyring, SecretName
from ...protocol.security.tokens import fingerprint
from ..context import Context
from ..rotation import wording
from ..rotation.census import take_census
from ..rotation.worker import RotationWorker


async def secrets_status(context: Context, worker: RotationWorker) -> SecretsStatus:
    census = await take_census(context)
    keyring = census.keyring
    in_use = keyring.in_use
    values: dict[SecretName, str | None] = {
        "cluster-key": in_use.cluster_key,
        "nodes": in_use.node_token,
        "metrics": in_use.metrics_token,
        "broker": context.secrets.broker_password,
        "ca": context.secrets.authority().key if context.secrets.has_authority else None,
    }
    # The brokers' password may be a weak one of the operator's choosing, which a bare fingerprint would give away.
    values["broker"] = values["broker"] and values["broker"] + str(keyring.cluster_key(0))
    fingerprints = {name: value and fingerprint(value) for name, value in values.items()}
    credentials = context.catalog.registry.credentials.values()
    return SecretsStatus(
        secrets=[
            SecretInfo(name, fingerprints[name], keyring.changed_at.get(name), _state_of(name, keyring))
            for name in SECRET_NAMES
        ],
        stage=keyring.stage,
        waits=worker.waits if keyring.stage else [],
        waiting_brokers=list(worker.waiting_brokers),
        daemons=[
            DaemonInfo(
                role=party.role,
                name=party.recipient.name,
                url=party.url,
                state=party.state,
                problem=party.problem,
                certificate_expires=party.report.certificate_expires
                if party.report
                else context.certificate_expiries.get(party.recipient.id),
            )
            for party in census.parties
        ],
        older_keys=sorted(each.name for each in credentials if each.key_generation < in_use.key_generation),
    )


def _state_of(name: SecretName, keyring: Keyring) -> Literal["settled", "changing", "queued"]:
    if name in keyring.changing:
        return "changing"
    return "queued" if name in (*keyring.queued, *keyring.repeated) else "settled"


async def secrets_notes(context: Context, worker: RotationWorker) -> list[str]:
    census = await take_census(context)
    notes = list(wording.rotation_notes(census.keyring, worker.waits, census.parties))
    if context.secrets.is_outdated:
        notes.append(
            f"The coordinator at {context.url} has missed a change of the secrets, or has lost them, so it serves no "
            "node and no client. Restore it from the latest backup, or have it join again in an empty home."
        )
    authority_expires = None
    if context.secrets.has_authority:
        from ...protocol.security.certificates import expiry  # slow to load, and needed only with TLS

        try:
            authority_expires = expiry(context.secrets.authority().certificate)
        except BadRequest as error:
            notes.append(f"No certificate can be issued or renewed. {error}")
    notes += wording.certificate_notes(
        census.parties, context.certificate_expiries, worker.broker_expiries, authority_expires, time.time()
    )
    return notes
