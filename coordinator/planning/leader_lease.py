"""Decides when a coordinator may take over as the leader, or should hand over. No I/O; time is an argument."""

EXPIRY_SECONDS = 4

_FAR_FACTOR = 2
_FAR_MARGIN_SECONDS = 0.002
_ABSTAIN_SECONDS = 3  # long enough for the others, which look once a second


def is_much_nearer(other_seconds: float, own_seconds: float) -> bool:
    """Whether a round trip to the catalog is so much shorter that it must come from a nearer site."""
    return _FAR_FACTOR * other_seconds + _FAR_MARGIN_SECONDS < own_seconds


class LeaderLease:
    """One follower's observations of the leader's lease, which is the pair (term, beat) in the catalog."""

    def __init__(self) -> None:
        self.last_own_term: int | None = None  # the last in which this process led; the election sets it
        self._observed: tuple[int, int] | None = None  # `observe` sets both
        self._observed_since = 0.0
        self._abstains_until = 0.0

    def abstain(self, now: float) -> None:
        """This coordinator has resigned in favour of another, and takes the lease again only if that one does not."""
        self._abstains_until = now + _ABSTAIN_SECONDS

    def observe(self, term: int, beat: int, now: float) -> None:
        if (term, beat) != self._observed:
            self._observed = (term, beat)
            self._observed_since = now

    def is_unchanged(self, term: int, beat: int) -> bool:
        return (term, beat) == self._observed

    def may_take_over(self, leader_url: str | None, own_url: str, term: int, now: float) -> bool:
        if now < self._abstains_until:
            return False
        if not leader_url:  # there has been none yet, or it resigned
            return True
        # A restarted leader need not wait for its own lease. The URL alone is not enough to tell: two coordinators that
        # were given the same one would depose each other for ever.
        if leader_url == own_url and self.last_own_term in (None, term):
            return True
        return now - self._observed_since >= EXPIRY_SECONDS
