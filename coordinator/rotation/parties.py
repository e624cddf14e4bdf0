"""Where each daemon stands with the secrets, and what the next stage of a rotation waits for. No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec import structs

from ...protocol import features
from ...protocol.messages.secrets_api import SecretsReport
from ...protocol.security.keyring import DaemonRole, Keyring, Recipient
from ...runtime.text import join_names, printable
from ..catalog.keyrings import Peer
from ..model.cluster_view import NodeView
from . import admission

# A daemon that is silent for so long is left behind. It fetches the secrets when it returns.
ANSWER_SECONDS = 15
_OLDER_GATEWAY_SECONDS = 7 * 86_400

_OLDER_RELEASE = "it is of an older release. Upgrade it"
_UNKNOWN_KEY = "the cluster does not know its key. Run `planaria join` on its machine with a new token, and restart it"
_EVICT = "or remove it with `planaria secret evict --retired URL` if it is gone"


@dataclass(frozen=True)
class Party:
    recipient: Recipient
    url: str
    state: Literal["current", "behind", "away", "unable"]
    problem: str | None = None  # a clause, and what to do
    report: SecretsReport | None = None
    away_seconds: float = 0  # of a node that is away

    @property
    def role(self) -> DaemonRole:
        return self.recipient.role

    @property
    def title(self) -> str:
        return self.recipient.name if self.role == "node" else f"the {self.role} at {printable(self.recipient.name)}"


def node_party(keyring: Keyring, node: NodeView, recorded_key: str | None, report: SecretsReport | None) -> Party:
    recipient = Recipient("node", node.identity, node.name, recorded_key)
    problem = report.problem if report else None
    if features.ROTATION.name not in node.features:
        return Party(recipient, node.url, "unable", _OLDER_RELEASE)
    if node.state != "up" and not recorded_key:
        advice = "it is down, and the cluster does not know its key. Start it, or forget it"
        return Party(recipient, node.url, "unable", advice, report)
    if node.state != "up" or not report:
        return Party(recipient, node.url, "away", None, report, node.state_seconds)
    if not report.public_key:
        return Party(recipient, node.url, "unable", problem, report)
    may_be_recorded = admission.may_record_node(
        keyring, structs.replace(recipient, public_key=report.public_key), has_newest_token=False
    )
    if report.public_key != recorded_key and (recorded_key or (keyring.stage and not may_be_recorded)):
        return Party(recipient, node.url, "unable", _UNKNOWN_KEY, report)
    return Party(
        recipient, node.url, "current" if report.version == keyring.daemon_version else "behind", problem, report
    )


def peer_parties(
    keyring: Keyring, peers: Mapping[str, Peer], coordinators: Mapping[str, Collection[str]], now: float
) -> Iterator[Party]:
    """`coordinators` has the features of those that the catalog lists, by URL."""
    own_version = admission.version_of(keyring)
    for peer_id, peer in peers.items():
        report = peer.report
        recipient = Recipient(peer.role, peer_id, peer.url, report.public_key if report else None)
        is_forgotten = peer.role != "gateway" and peer.url not in coordinators
        if peer_id in keyring.evicted or is_forgotten or (not report and now - peer.noted_at > _OLDER_GATEWAY_SECONDS):
            continue
        if not report or (peer.role == "coordinator" and features.ROTATION.name not in coordinators[peer.url]):
            yield Party(recipient, peer.url, "unable", f"{_OLDER_RELEASE}, {_EVICT}")
        elif not report.public_key:
            yield Party(recipient, peer.url, "unable", report.problem, report)
        elif peer.role == "coordinator" and not admission.is_trusted_coordinator(keyring, peer_id, peer):
            advice = f"it has an outdated key of the cluster. Set it up again, in an empty home, {_EVICT}"
            yield Party(Recipient(peer.role, peer_id, peer.url, None), peer.url, "unable", advice, report)
        else:
            wanted = own_version if peer.role == "coordinator" else keyring.daemon_version
            yield Party(
                recipient, peer.url, "current" if report.version == wanted else "behind", report.problem, report
            )
    for url in coordinators.keys() - {peer.url for peer in peers.values() if peer.role != "gateway"}:
        problem = (
            "it has not reported its key. Start it" if features.ROTATION.name in coordinators[url] else _OLDER_RELEASE
        )
        yield Party(Recipient("coordinator", url, url, None), url, "unable", f"{problem}, {_EVICT}")


def waits_for_daemons(
    keyring: Keyring, parties: Sequence[Party], stage_seconds: float, left_behind: Collection[str]
) -> list[str]:
    """Each is a phrase that follows "waits for". `left_behind` has the ids of those that missed an earlier stage."""
    if keyring.stage == "prepare":
        parties = [party for party in parties if party.role == "coordinator"]
    titles_by_problem: dict[str | None, list[str]] = defaultdict(list)
    for party in parties:
        if _is_awaited(
            keyring, party, is_patient=stage_seconds < ANSWER_SECONDS and party.recipient.id not in left_behind
        ):
            titles_by_problem[party.problem].append(party.title)
    waits = [
        f"{join_names(titles)}: {printable(problem)}" if problem else join_names(titles)
        for problem, titles in titles_by_problem.items()
    ]
    nodes = [party for party in parties if party.role == "node"]
    away = [party.title for party in nodes if party.state == "away"]
    if 2 * len(away) > len(nodes) and not keyring.forced:  # it may be the leader that is cut off
        waits.append(f"at least half of the nodes to be up. Down: {join_names(away)}")
    return waits


def _is_awaited(keyring: Keyring, party: Party, *, is_patient: bool) -> bool:
    if party.state == "current":
        return False
    if party.state == "away":  # after a change of leader, a node is down until it has been probed
        return is_patient and party.away_seconds < ANSWER_SECONDS and party.report is None
    if party.role == "gateway" and not party.recipient.public_key and not {"cluster-key", "ca"} & {*keyring.changing}:
        return False
    if party.state == "unable" and party.role != "node" and not keyring.recipient(party.recipient.id):
        return False  # it has appeared since the request, and may be a thief
    if party.state == "unable" or party.problem:
        return not keyring.forced and keyring.stage != "refuse"
    return is_patient or (party.role == "node" and not keyring.forced)
