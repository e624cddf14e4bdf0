"""Asks what is left of a cluster whether a backup may be restored. It changes nothing there."""

import asyncio
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from ...coordinator.settings import CoordinatorSettings
from ...protocol.errors import Conflict, Denied, PlanariaError
from ...protocol.messages.join_api import LIST_COORDINATORS
from ...protocol.messages.node_api import PROBE
from ...protocol.messages.route import Empty, Response, Route
from ...protocol.security import tokens
from ...protocol.transport.http_client import Http
from ...runtime.text import join_names
from .backup_file import Backup

_Verdict = Literal["accepts", "refuses", "silent"]

_TIMEOUT_SECONDS = 5


async def check_against_cluster(
    backup: Backup,
    settings: CoordinatorSettings,
    *,
    old_url: str,
    url: str,
    given_nodes: Sequence[str],
    shares_catalog: bool,
) -> list[str]:
    """Raises Conflict if the restore would do harm. Returns notes on what could not be checked."""
    signer = tokens.Signer(tokens.token_of(settings.cluster_key, tokens.NODE))
    admin_token = tokens.token_of(settings.cluster_key, tokens.ADMIN)
    identities = {node.url: str(node.identity) for node in backup.nodes}
    node_urls = list(dict.fromkeys([*given_nodes, *identities]))
    coordinator_urls = [old_url, *backup.other_coordinators]
    http = _trusting(backup)
    try:
        verdicts = await asyncio.gather(
            *(_ask(http, each, admin_token, LIST_COORDINATORS) for each in coordinator_urls),
            *(
                _ask(http, each, signer.grant("manage", identities.get(each, ""), 0, time.time()), PROBE)
                for each in node_urls
            ),
        )
    finally:
        await http.close()
    verdict_of = dict(zip([*coordinator_urls, *node_urls], verdicts, strict=True))

    for coordinator in coordinator_urls:
        if verdict_of[coordinator] == "accepts" and (coordinator == url or not shares_catalog):
            raise Conflict(
                f"The coordinator at {coordinator} still runs, so nothing was restored. Stop it first, or add another "
                "coordinator with `planaria coordinator invite coordinator`."
            )
    refusing = [each for each, verdict in verdict_of.items() if verdict == "refuses"]
    if len(refusing) > verdicts.count("accepts"):
        taken = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(backup.time))
        raise Conflict(
            f"The secrets in this backup of {taken} are refused by {join_names(refusing)}, so nothing was restored. "
            "They have been changed since, or those belong to another cluster. Use a later backup. Without one, "
            "`planaria salvage` reads the objects from the nodes' disks."
        )
    notes = []
    if refusing:
        notes.append(f"The backup's secrets are refused by {join_names(refusing)}, though others accept them.")
    if "accepts" not in verdicts:
        notes.append("No node was reached, so it is not known whether the backup's secrets are still the cluster's.")
    if url != old_url and not shares_catalog and all(verdict_of[each] != "accepts" for each in node_urls):
        notes.append(
            "The nodes learn the new address once the coordinator reaches one of them. If the backup names none that "
            f"will return, run `planaria join --refresh --coordinator {url}` on one node's machine, and restart it."
        )
    return notes


def _trusting(backup: Backup) -> Http:
    with tempfile.NamedTemporaryFile(prefix="planaria-ca-") as authority:
        authority.write(backup.files.get("ca_file", b""))
        authority.flush()
        return Http(authority.name if "ca_file" in backup.files else None)


async def _ask(http: Http, url: str, token: str, route: Route[Empty, Response]) -> _Verdict:
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            await http.call(url, token, replace(route, timeout_seconds=_TIMEOUT_SECONDS), Empty())
    except Denied as error:
        # A node checks a grant's signature before its subject and its expiry, and only the signature matters here.
        return "accepts" if "something else" in str(error) or "expired" in str(error) else "refuses"
    except TimeoutError:
        return "silent"
    except PlanariaError as error:
        is_of_another_authority = "unable to get local issuer" in str(error) or "signature failure" in str(error)
        return "refuses" if is_of_another_authority else "silent"
    return "accepts"
