"""Asks what is left of a cluster whether a backup may be restored. It changes nothing there."""

import asyncio
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ...coordinator.held_secrets import HeldSecrets
from ...protocol.errors import Conflict, Denied, PlanariaError
from ...protocol.messages.join_api import LIST_COORDINATORS
from ...protocol.messages.node_api import PROBE, Heartbeat
from ...protocol.messages.route import Empty, Response, Route
from ...protocol.security import tokens
from ...protocol.transport.http_client import Http
from ...runtime.text import join_names
from .backup_file import Backup

# A node that is "ahead" accepts the backup's secret for nodes, but has been given others since, such as a new CA.
Verdict = Literal["accepts", "ahead", "refuses", "silent"]

_TIMEOUT_SECONDS = 5


@dataclass(frozen=True)
class Survey:
    """What each daemon made of the backup's secrets, by URL."""

    coordinators: dict[str, Verdict]
    nodes: dict[str, Verdict]

    def urls(self, *verdicts: Verdict) -> list[str]:
        return [url for url, verdict in (self.nodes | self.coordinators).items() if verdict in verdicts]


async def survey_cluster(backup: Backup, secrets: HeldSecrets, old_url: str, given_nodes: Sequence[str]) -> Survey:
    identities = dict.fromkeys(given_nodes, "") | {node.url: str(node.identity) for node in backup.nodes}
    grants = {url: secrets.signer.grant("manage", identity, 0, time.time()) for url, identity in identities.items()}
    admin_tokens = dict.fromkeys([old_url, *backup.other_coordinators], secrets.token_of(tokens.ADMIN))
    http = _trusting(backup)

    async def ask_all(tokens_by_url: dict[str, str], route: Route[Empty, Response]) -> dict[str, Verdict]:
        asked = [_ask(http, url, token, route, secrets.keyring.serial) for url, token in tokens_by_url.items()]
        return dict(zip(tokens_by_url, await asyncio.gather(*asked), strict=True))

    try:
        return Survey(*await asyncio.gather(ask_all(admin_tokens, LIST_COORDINATORS), ask_all(grants, PROBE)))
    finally:
        await http.close()


def require_no_rival(survey: Survey, url: str, *, shares_catalog: bool) -> None:
    """A coordinator that refuses the backup's secrets may be another cluster's, so it does not count."""
    for coordinator, verdict in survey.coordinators.items():
        if verdict == "accepts" and (coordinator == url or not shares_catalog):
            raise Conflict(
                f"The coordinator at {coordinator} still runs, so nothing was restored. Stop it first, or add another "
                "coordinator with `planaria coordinator invite coordinator`."
            )


def check_secrets(survey: Survey, backup_time: float, *, force: bool) -> list[str]:
    """Raises Conflict if the backup is out of date, unless that is forced. Returns notes."""
    accepting = survey.urls("accepts")
    differing = survey.urls("ahead", "refuses")
    if not (survey.urls("ahead") or len(differing) > len(accepting)):
        if differing:
            return [f"The backup's secrets are refused by {join_names(differing)}, though others accept them."]
        return [] if accepting else ["No node was reached, so it is not known whether the secrets are still current."]
    taken = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(backup_time))
    if not force:
        raise Conflict(
            f"The cluster's secrets have changed since this backup of {taken}, so nothing was restored. Others are in "
            f"use at {join_names(differing)}. Use a later backup. If there is none, --force goes back to these "
            "secrets, and every daemon then has to join again."
        )
    return [
        f"The secrets are again those of {taken}. Before the rebuild, join each node again with a new token, and "
        "restart it. Its data stays. After the rebuild, run `planaria secret rotate all`."
    ]


def _trusting(backup: Backup) -> Http:
    with tempfile.NamedTemporaryFile(prefix="planaria-ca-") as authority:
        authority.write(backup.files.get("ca_file", b""))
        authority.flush()
        return Http(authority.name if "ca_file" in backup.files else None)


async def _ask(http: Http, url: str, token: str, route: Route[Empty, Response], keyring_serial: int) -> Verdict:
    try:
        response = await http.call(url, token, replace(route, timeout_seconds=_TIMEOUT_SECONDS), Empty())
    except Denied as error:
        # A node checks a grant's signature before its subject and its expiry, and only the signature matters here.
        return "accepts" if "something else" in str(error) or "expired" in str(error) else "refuses"
    except PlanariaError as error:
        is_of_another_authority = "unable to get local issuer" in str(error) or "signature failure" in str(error)
        return "refuses" if is_of_another_authority else "silent"
    serial = response.secrets.version.partition("-")[0] if isinstance(response, Heartbeat) and response.secrets else ""
    return "ahead" if serial.isdecimal() and int(serial) > keyring_serial else "accepts"
