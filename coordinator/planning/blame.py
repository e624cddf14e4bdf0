"""Which nodes and brokers have failed a task lately, so that jobs do without them. No I/O; time is an argument.

Invariants:
- Blame is only a preference. Whoever consults it still uses a blamed party when there is no other way.
- Blame expires. A stall is remembered for longer than an error, because it takes longer to find out again.
- A party that fails again soon after its blame has expired is blamed for twice as long, up to an hour.
- A node that has been down since it was blamed is blamed no longer, since it may have been mended.

It is kept in memory, with at most one entry for each node and broker.
"""

import math
from dataclasses import dataclass

from ...protocol.ids import NodeId
from ..model.cluster_view import ClusterView

Party = str  # a node's identity, or a broker's URL

_ERROR_SECONDS = 30
_STALL_SECONDS = 300
_LONGEST_SECONDS = 3600


@dataclass(frozen=True)
class Blame:
    cause: str  # a clause that names the party
    stalled: bool
    since: float  # the latest failure
    seconds: float

    @property
    def until(self) -> float:
        return self.since + self.seconds


class BlameList:
    def __init__(self) -> None:
        self._blames: dict[Party, Blame] = {}  # the latest of each party, kept for a while after it has expired

    def add(self, party: Party, cause: str, now: float, *, stalled: bool) -> Blame:
        self._blames = {known: blame for known, blame in self._blames.items() if now < blame.until + blame.seconds}
        seconds: float = _STALL_SECONDS if stalled else _ERROR_SECONDS
        if earlier := self._blames.get(party):
            # Jobs that run at the same time fail together, and that counts once.
            repeated_seconds = earlier.seconds if now < earlier.until else 2 * earlier.seconds
            seconds = min(max(seconds, repeated_seconds), _LONGEST_SECONDS)
        self._blames[party] = Blame(cause, stalled, now, seconds)
        return self._blames[party]

    def current(self, view: ClusterView, now: float) -> dict[Party, Blame]:
        current = {}
        for party, blame in self._blames.items():
            node = view.by_identity.get(NodeId(party))
            has_been_down = node is not None and (node.state != "up" or node.state_seconds < now - blame.since)
            if now < blame.until and not has_been_down:
                current[party] = blame
        return current

    def nodes(self, view: ClusterView, now: float) -> frozenset[NodeId]:
        """The blamed nodes, all of which are up."""
        return view.up.intersection(map(NodeId, self.current(view, now)))

    def blamed_at(self, party: Party, now: float) -> float:
        """The time of the party's latest failure, or minus infinity if its blame has expired."""
        blame = self._blames.get(party)
        return blame.since if blame and now < blame.until else -math.inf

    def last_failed_at(self, party: Party) -> float:
        """Likewise, but also for a while after its blame has expired."""
        blame = self._blames.get(party)
        return blame.since if blame else -math.inf
