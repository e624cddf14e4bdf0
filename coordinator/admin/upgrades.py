"""What `status` says of releases: that of each daemon, and which features wait for which daemons."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from msgspec import structs

from ...protocol.features import FEATURES
from ...protocol.messages.operator_api import NodeStatus, Status
from ...protocol.messages.release_api import WaitingFeature
from ...runtime.text import join_names, printable
from ..catalog import releases
from ..catalog.transaction import Snapshot
from ..model.cluster_view import ClusterView

_WORD_CHARACTERS = 40


def with_releases(status: Status, snapshot: Snapshot, view: ClusterView) -> Status:
    """The status may be that of a leader of release 0.1.0, which says nothing of releases."""
    waiting = waiting_features(releases.daemons(snapshot, view))
    return structs.replace(
        status,
        nodes=[_with_release(node, view) for node in status.nodes],
        daemons=releases.statuses(snapshot),
        waiting=waiting,
        notes=[*status.notes, *waiting_notes(waiting)],
    )


def _with_release(status: NodeStatus, view: ClusterView) -> NodeStatus:
    node = view.by_name.get(status.name)
    if node is None:
        return status
    return structs.replace(
        status,
        version=node.version and printable(node.version[:_WORD_CHARACTERS]),
        build=node.build and printable(node.build[:_WORD_CHARACTERS]),
    )


def waiting_features(daemons: list[releases.Daemon]) -> list[WaitingFeature]:
    each = (WaitingFeature(feature.name, feature.words, releases.lacking(daemons, feature)) for feature in FEATURES)
    return [feature for feature in each if feature.daemons]


def waiting_notes(waiting: Sequence[WaitingFeature]) -> Iterator[str]:
    """One for each set of daemons that some feature waits for."""
    by_daemons: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for feature in waiting:
        by_daemons[tuple(feature.daemons)].append(feature.description)
    for daemons, descriptions in by_daemons.items():
        yield f"Waiting for the upgrade of {join_names(daemons)}: {'; '.join(descriptions)}."
