"""Reading one segment's stripes from the best k shards, and from others when those fail, lag or are corrupt.

While one stripe is being read, each holder of a shard is in one of these states:

    untried    It has not been asked for this stripe.
    pending    Its frame is on the way.
    lagging    It is pending, but so slow that another holder is asked too. Its frame is still used if it comes.
    received   Its frame has arrived and has passed its own checksum.
    failed     It returned an error, or did not respond.

Holders are asked in order of rank, and only so many that k distinct shards are received or pending without lagging.
If k distinct shards do not decode to the stripe's digest, every untried holder is asked, and other sets are decoded.
A holder on another site is given longer, and while it keeps sending it lags only as often as remote_hedges.py allows.

Invariants:

- A stripe is returned only if it matches a digest that its frames carry.
- One call of `read_stripe` asks a holder at most once, so it ends in the stripe's bytes or in `StripeUnreadable`.
- A further call for an unreadable stripe keeps the frames that had arrived and their streams, and does not ask again
  for a damaged one. So waiting for some nodes makes the others send nothing twice.
- A failure lasts for one stripe. The holder is ranked last, and may still serve a later stripe.
- A holder that was overtaken while it was silent has stalled. For a while, the client's other reads rank its node last.
- No read of a frame outlives the call of `read_stripe` that started it.

Reading changes nothing on the nodes, so a failure or a crash leaves nothing behind. Signs of damage only set
`saw_damage`, and failures and stalls `failed_nodes`, which the caller reports.
"""

import asyncio
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ..codec.code import Code
from ..protocol.errors import Damaged, NotFound, PlanariaError
from ..protocol.formats.frames import Frame, Geometry
from ..protocol.formats.records import ShardName
from ..protocol.formats.stripes import Offer, recover, wrong_offers
from ..protocol.ids import NodeName
from ..protocol.messages.client_api import Copy, LocatedSegment
from ..protocol.transport.http_client import LocalShortage
from ..protocol.transport.shard_download import CutOff, Downloads, ShardStream
from .remote_hedges import RemoteHedges

_SILENCE_SECONDS = 1.0
_REMOTE_SILENCE_SECONDS = 4.0  # Behind the full queue of a thin link, one lost packet stops a stream for seconds.
_LAG_CHECK_SECONDS = 0.25
_LAG_FACTOR = 3  # A holder lags once it has taken this many times as long as the others did.


@dataclass(eq=False)
class _Holder:
    """One copy of a shard, and the stream that reads it from its node."""

    copy: Copy
    stream: ShardStream
    remote_site: str | None  # Its site, if that is known not to be the reader's.
    asked_at: float = 0.0  # The monotonic time at which its latest read began.
    has_served: bool = False  # Whether a read from it has succeeded since it last made a stripe unreadable.

    @property
    def is_sending_from_afar(self) -> bool:
        """Whether it is on another site, and has lately sent something to this read or to another."""
        return self.remote_site is not None and self.stream.node_sent_at > self.asked_at - _REMOTE_SILENCE_SECONDS

    def is_silent(self, now: float) -> bool:
        if self.is_sending_from_afar:  # Its streams to this client share one link, and take turns.
            return now - max(self.asked_at, self.stream.node_sent_at) > _REMOTE_SILENCE_SECONDS
        return now - self.stream.heard_at > _SILENCE_SECONDS


@dataclass
class _Stripe:
    """What has come of one stripe so far."""

    number: int
    received: dict[_Holder, Frame] = field(default_factory=dict)
    damaged: dict[_Holder, PlanariaError] = field(default_factory=dict)
    had_mismatch: bool = False


class StripeUnreadable(Exception):
    """Every holder has been asked, and no set of the frames that arrived decodes to the stripe."""

    def __init__(self, reachable: Sequence[Copy], errors: dict[Copy, PlanariaError], interrupted: bool) -> None:
        self.reachable = reachable
        self.errors = errors
        self.interrupted = interrupted  # A holder that had served failed, so a new connection to it may work.


class SegmentReader:
    """Reads stripes before `end_stripe` from `copies`, which come with the best first."""

    def __init__(
        self,
        downloads: Downloads,
        code: Code,
        segment: LocatedSegment,
        copies: Iterable[Copy],
        *,
        grant: str,
        end_stripe: int,
        remote_sites: Mapping[NodeName, str],
        remote_hedges: RemoteHedges,
    ) -> None:
        self.segment = segment
        # Whether any shard was corrupt, missing or cut short. `read_stripe` sets it, and nothing clears it.
        self.saw_damage = False
        self.failed_nodes: set[NodeName] = set()  # Those that failed or stalled on any stripe.
        self.served_by: list[NodeName] = []  # Those from which the latest stripe came.
        self._downloads = downloads
        self._stalls = downloads.stalls
        self._end_stripe = end_stripe
        self._remote_sites = remote_sites
        self._remote_hedges = remote_hedges
        self._unreadable: _Stripe | None = None  # What the latest call of `read_stripe` left, if it failed.
        self._geometry = Geometry(code, segment.size)
        # The least time after which a holder lags behind the others. `_find_lagging` doubles it whenever one does.
        self._min_lag_seconds = _SILENCE_SECONDS
        # The holders in order of rank. `_rank` sorts them again after every stripe.
        self._holders: list[_Holder] = []
        self.read_from(copies, grant)

    def read_from(self, copies: Iterable[Copy], grant: str) -> bool:
        """Use these copies from now on, and keep what has come from them. Returns whether any of them is new."""
        known = {_source_of(holder.copy): holder for holder in self._holders}
        has_new = False
        now = time.monotonic()
        self._holders = []
        for copy in sorted(copies, key=lambda copy: self._stalls.stalled_lately(copy.url, now)):
            holder = known.pop(_source_of(copy), None)
            has_new |= holder is None
            holder = holder or _Holder(copy, self._new_stream(copy, grant), self._remote_sites.get(copy.node))
            holder.stream.grant = grant
            self._holders.append(holder)
        for holder in known.values():
            holder.stream.close()
        return has_new

    def _new_stream(self, copy: Copy, grant: str) -> ShardStream:
        name = ShardName(self.segment.id, copy.index, copy.round)
        return ShardStream(self._downloads, copy.url, grant, name, self._geometry, self._end_stripe)

    def close(self) -> None:
        """Drop the streams and all that is buffered. A later read opens them again."""
        self._unreadable = None
        for holder in self._holders:
            holder.stream.close()

    async def read_stripe(self, number: int, ahead_stripes: int | None = None) -> list[memoryview]:
        """The verified stripe, in pieces.

        With `ahead_stripes`, the streams that it opens buffer at most about so many later stripes together. With 0, the
        nodes are asked for no later stripe.
        """
        k = self._geometry.code.k
        earlier = self._unreadable if self._unreadable and self._unreadable.number == number else _Stripe(number)
        self._unreadable = None
        received = {holder: frame for holder, frame in earlier.received.items() if holder in self._holders}
        failed = {holder: error for holder, error in earlier.damaged.items() if holder in self._holders}
        had_mismatch = earlier.had_mismatch
        untried = [holder for holder in self._holders if holder not in received and holder not in failed]
        pending: dict[asyncio.Task[Frame], _Holder] = {}
        lagging: set[_Holder] = set()
        on_trial: _Holder | None = None  # A slow holder on another site, while another is to be tried in its place.
        started_at = time.monotonic()
        last_received_at = started_at
        try:
            while True:
                received_before = len(received)
                on_time = [holder for holder in pending.values() if holder not in lagging]
                candidates = _other_sites_first(untried, on_trial) if on_trial else untried
                to_ask = list(untried) if had_mismatch else _next_best(candidates, [*received, *on_time], k)
                for holder in to_ask:
                    untried.remove(holder)
                    if ahead_stripes:
                        holder.stream.buffer_bytes = ahead_stripes * self._geometry.code.stripe_bytes // k
                    if frame := holder.stream.read_nowait(number):
                        received[holder] = frame
                    else:
                        pending[_start_read(holder, number, ahead=ahead_stripes != 0 and not on_trial)] = holder

                done: set[asyncio.Task[Frame]] = set()
                if pending:
                    # Without a frame to spare, nothing can be decided until all have come or one has failed.
                    has_spare = len(pending) + len(received) > k
                    wake_on = asyncio.FIRST_COMPLETED if has_spare else asyncio.FIRST_EXCEPTION
                    done, _ = await asyncio.wait(pending, timeout=_LAG_CHECK_SECONDS, return_when=wake_on)
                elif len(received) == received_before:
                    raise self._give_up(_Stripe(number, received, had_mismatch=had_mismatch), failed)
                for task in done:
                    holder = pending.pop(task)
                    try:
                        received[holder] = task.result()
                    except LocalShortage:
                        raise
                    except PlanariaError as error:
                        failed[holder] = error
                        self.failed_nodes.add(holder.copy.node)
                        self.saw_damage |= isinstance(error, Damaged | NotFound | CutOff)
                    else:
                        last_received_at = time.monotonic()
                        holder.has_served = True

                if len(received) > received_before and _distinct_shards(received) >= k:
                    pieces = await self._decode(number, received, had_mismatch)
                    if pieces is not None:
                        self._record_remote_frames(received, on_trial)
                        self._record_stalls(lagging.intersection(pending.values()))
                        self._rank(received, untried)
                        self.served_by = [holder.copy.node for holder in received]
                        return pieces
                    had_mismatch = True
                    self.saw_damage = True

                on_time = [holder for holder in pending.values() if holder not in lagging]
                others_took_seconds = last_received_at - started_at if received else None
                newly_lagging, slow_remote = self._find_lagging(on_time, others_took_seconds)
                lagging.update(newly_lagging)
                if slow_remote and untried and not on_trial and self._remote_hedges.begin_trial():
                    on_trial = slow_remote
                    lagging.add(on_trial)
        finally:
            for task in pending:
                task.cancel()
            if pending:
                await asyncio.gather(*pending, return_exceptions=True)

    def _give_up(self, stripe: _Stripe, failed: dict[_Holder, PlanariaError]) -> StripeUnreadable:
        stripe.damaged = {holder: error for holder, error in failed.items() if isinstance(error, Damaged)}
        self._unreadable = stripe
        interrupted = any(holder.has_served and holder not in stripe.damaged for holder in failed)
        for holder in failed:
            holder.has_served = False
        return StripeUnreadable(
            reachable=[holder.copy for holder in stripe.received],
            errors={holder.copy: error for holder, error in failed.items()},
            interrupted=interrupted,
        )

    async def _decode(self, number: int, received: dict[_Holder, Frame], had_mismatch: bool) -> list[memoryview] | None:
        """The stripe, or None if no set of the frames matches its digest.

        When a search succeeds after a mismatch, the corrupt frames are removed from `received`, so that their holders
        are ranked last. A small segment has no later stripe, and skips that.
        """
        # Decoders are cached by the order of their shards, so the order of arrival must not matter.
        holders = [holder for holder in self._holders if holder in received]
        offers: list[Offer] = [(holder.copy.coefficients, received[holder]) for holder in holders]
        segment_id = self.segment.id
        geometry = self._geometry
        if geometry.small or not had_mismatch:  # This takes less time than handing it to a thread would.
            return recover(segment_id, geometry, number, offers)
        pieces = await asyncio.to_thread(recover, segment_id, geometry, number, offers)
        if pieces is not None:
            corrupt_positions = await asyncio.to_thread(wrong_offers, segment_id, geometry, number, offers, pieces)
            for position in corrupt_positions:
                del received[holders[position]]
        return pieces

    def _find_lagging(
        self, holders: list[_Holder], others_took_seconds: float | None
    ) -> tuple[list[_Holder], _Holder | None]:
        """The pending holders for which a replacement should be asked, and one on another site that is only slow."""
        now = time.monotonic()
        # On a slow link the streams take turns, so one's silence means something only if all are silent.
        if all(holder.is_silent(now) for holder in holders):
            return holders, None
        if others_took_seconds is None:
            return [], None
        allowed_seconds = max(self._min_lag_seconds, _LAG_FACTOR * others_took_seconds)
        slow = [holder for holder in holders if now - holder.asked_at > allowed_seconds]
        lagging = [holder for holder in slow if not holder.is_sending_from_afar or holder.is_silent(now)]
        if lagging:
            self._min_lag_seconds *= 2  # If the slow link is the reader's own, more streams only make it worse.
        return lagging, next((holder for holder in slow if holder not in lagging), None)

    def _record_remote_frames(self, received: Collection[_Holder], on_trial: _Holder | None) -> None:
        for holder in received:
            if holder.remote_site is not None:
                self._remote_hedges.record_frame()
        if on_trial and on_trial not in received:
            now = time.monotonic()
            trial_asked_at = max(holder.asked_at for holder in received)
            self._remote_hedges.record_win(now - trial_asked_at, now - on_trial.asked_at)

    def _record_stalls(self, overtaken: Iterable[_Holder]) -> None:
        now = time.monotonic()
        for holder in overtaken:
            if holder.is_silent(now):
                self._stalls.record_stall(holder.copy.url, now)
                self.failed_nodes.add(holder.copy.node)

    def _rank(self, served: Iterable[_Holder], untried: list[_Holder]) -> None:
        """Rank first the holders that served this stripe, and close the streams of all others.

        The untried come next. Those that failed, lagged or were corrupt come last.
        """
        ranks = dict.fromkeys(untried, 1) | dict.fromkeys(served, 0)
        self._holders.sort(key=lambda holder: ranks.get(holder, 2))
        for holder in self._holders:
            if ranks.get(holder) != 0:
                holder.stream.close()


def _source_of(copy: Copy) -> tuple[int, str, str]:
    return copy.index, copy.round, copy.url


def _start_read(holder: _Holder, number: int, *, ahead: bool) -> asyncio.Task[Frame]:
    holder.asked_at = time.monotonic()
    holder.stream.heard_at = holder.asked_at  # Its silence is measured from now, even before the task first runs.
    return asyncio.create_task(holder.stream.read(number) if ahead else holder.stream.read_alone(number))


def _distinct_shards(holders: Iterable[_Holder]) -> int:
    return len({holder.copy.coefficients for holder in holders})


def _other_sites_first(holders: list[_Holder], slow: _Holder) -> list[_Holder]:
    return sorted(holders, key=lambda holder: holder.remote_site == slow.remote_site)


def _next_best(untried: list[_Holder], expected: list[_Holder], k: int) -> list[_Holder]:
    """The best untried holders that, together with the `expected` ones, have k distinct shards."""
    covered = {holder.copy.coefficients for holder in expected}
    chosen = []
    for holder in untried:
        if len(covered) < k and holder.copy.coefficients not in covered:
            covered.add(holder.copy.coefficients)
            chosen.append(holder)
    return chosen
