"""The releases of a cluster's daemons, as `status` shows them."""

import time
from collections import Counter

from ...protocol.messages.operator_api import NodeStatus, Status
from ...protocol.messages.release_api import DaemonStatus
from ...runtime.text import format_duration, pluralize, printable
from .output import print_table

_FIRST_RELEASE = "0.1.0"  # the only one that does not report itself


def release_of(daemon: NodeStatus | DaemonStatus) -> str:
    version = daemon.version or _FIRST_RELEASE
    return printable(f"{version}+{daemon.build}" if daemon.build else version)


def _counts(status: Status) -> Counter[str]:
    daemons: list[NodeStatus | DaemonStatus] = [*status.daemons, *status.nodes]
    return Counter(map(release_of, daemons))


def are_mixed(status: Status) -> bool:
    return bool(status.daemons) and len(_counts(status)) > 1


def summary(status: Status) -> str:
    if not status.daemons:
        return f"{_FIRST_RELEASE} on the leader, which cannot tell those of the other daemons"
    counts = _counts(status)
    if len(counts) == 1:
        return next(iter(counts))
    return ", ".join(f"{release} on {pluralize(count, 'daemon')}" for release, count in counts.most_common())


def print_daemons(status: Status) -> None:
    rows = [
        [
            "leader" if daemon.url == status.coordinator else daemon.role,
            printable(daemon.url),
            release_of(daemon),
            f"{format_duration(max(0, time.time() - daemon.reported_at))} ago",
        ]
        for daemon in status.daemons
    ]
    print_table(["DAEMON", "URL", "VERSION", "REPORTED"], rows)
