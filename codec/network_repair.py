"""Draws the mixes of a round between sites, and proves them before any data moves.

`network_choice.py` chooses the edges. The proof is that of the plain round in `repair.py`, which is also what a repair
within one site gets.
"""

import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from .algebra import TOWER, Algebra
from .code import Code, floors_to_prove
from .coding import start_coefficients
from .errors import CodecError
from .network import HelperStream, Hop, Network, RelayStream, RepairSites, Stream, StreamKey
from .network_choice import choose_network
from .repair import DRAWS_BEFORE_ESCALATING, check_round, keeps_floors, plan_round


@dataclass(frozen=True)
class NetworkPlan:
    network: Network
    # A row for each packet of a stream: over the helper's alpha packets, or over all that the relay hears.
    streams: dict[StreamKey, bytes]
    newcomers: dict[int, bytes]  # by shard, alpha rows over all the packets of its newcomer's hop
    coefficients: dict[int, bytes]  # of the regenerated shards
    draws: int = 1
    escalated: bool = False  # draws kept failing, so the round sends more than the least


def plan_network(
    code: Code, shards: Mapping[int, bytes], sites: RepairSites, rng: random.Random, algebra: Algebra = TOWER
) -> NetworkPlan:
    """A proved round that regenerates the lost shards, or those of the site that should go first.

    `shards` has the coefficients of every shard that is committed or may return. A lost shard that this round leaves
    for a later one counts among those.
    """
    helpers = [helper.shard for helper in sites.helpers]
    check_round(code, _without(shards, sites.lost), sites.lost, helpers, algebra)
    if sum(len(sites.only(site).lost) for site in sites.newcomer_sites) > len(sites.lost):
        raise CodecError("A round regenerates each shard on one site only. Copy it to the others afterwards.")
    if not sites.spans_sites or code.construction == "generic":
        return _plain(code, shards, sites, rng, algebra)
    draws = 0
    for decode in (False, True):
        network = choose_network(code, sites, decode=decode)
        kept = _without(shards, network.lost)
        for plan in _draws(code, kept, network, rng, algebra):
            draws += 1
            if plan and keeps_floors(code, plan.coefficients, kept, floors_to_prove(code), algebra):
                return replace(plan, draws=draws, escalated=decode)
    plain = _plain(code, shards, sites, rng, algebra)
    return replace(plain, draws=draws + plain.draws, escalated=True)


def plan_rest(
    code: Code, shards: Mapping[int, bytes], made: Mapping[int, bytes], sites: RepairSites, algebra: Algebra = TOWER
) -> NetworkPlan | None:
    """A round that makes the remaining stripes of shards with the coefficients in `made`, from other helpers.

    Those were proved when they were drawn. None if the helpers do not determine them.
    """
    network = choose_network(code, replace(sites, is_fixed=True))
    return _Draw(code, shards, network, made, algebra).plan()


def _without(shards: Mapping[int, bytes], lost: tuple[int, ...]) -> dict[int, bytes]:
    return {index: matrix for index, matrix in shards.items() if index not in lost}


def _plain(
    code: Code, shards: Mapping[int, bytes], sites: RepairSites, rng: random.Random, algebra: Algebra
) -> NetworkPlan:
    site_by_shard = dict(sites.helpers)
    plan = plan_round(code, shards, sites.lost, list(site_by_shard), rng, algebra)
    row_bytes = code.alpha * algebra.symbol_bytes
    streams = [HelperStream(site_by_shard[shard], len(mix) // row_bytes, shard) for shard, mix in plan.helpers.items()]
    site = sites.site_with_most_newcomers
    return NetworkPlan(
        network=Network((Hop(site, tuple(streams), sites.newcomers),)),
        streams={(0, position): mix for position, mix in enumerate(plan.helpers.values())},
        newcomers=plan.newcomers,
        coefficients=plan.coefficients,
        draws=plan.draws,
        escalated=plan.escalated,
    )


def _draws(
    code: Code, kept: Mapping[int, bytes], network: Network, rng: random.Random, algebra: Algebra
) -> Iterator[NetworkPlan | None]:
    """Where the whole stripe is heard, the original shards are tried first, since they read fastest."""
    if code.exact or (network.decodes(0, code.k, code.alpha) and not network.mixes_on_the_way):
        yield _Draw(code, kept, network, dict(enumerate(start_coefficients(code, algebra))), algebra).plan()
    if not code.exact:
        for _ in range(DRAWS_BEFORE_ESCALATING):
            yield _Draw(code, kept, network, rng, algebra).plan()


class _Draw:
    """One choice of all the mixes."""

    def __init__(
        self,
        code: Code,
        kept: Mapping[int, bytes],
        network: Network,
        choice: random.Random | Mapping[int, bytes],
        algebra: Algebra,
    ) -> None:
        """`choice` is a source of random mixes, or the coefficients that each new shard must have."""
        self._code = code
        self._kept = kept
        self._network = network
        self._rng = choice if isinstance(choice, random.Random) else None
        self._wanted = {} if isinstance(choice, random.Random) else choice
        self._algebra = algebra
        self._sent: dict[StreamKey, bytes] = {}  # the coefficients of each stream's packets

    def plan(self) -> NetworkPlan | None:
        """None if the wanted shards cannot be made."""
        hops = self._network.hops
        streams = {}
        exchanged_last = sorted(self._network.numbered(), key=lambda entry: entry[1] >= len(hops[entry[0]].streams))
        for number, position, stream in exchanged_last:
            inputs = self._inputs(stream)
            mix = self._stream_mix(number, stream, inputs)
            if mix is None:
                return None
            streams[number, position] = mix
            self._sent[number, position] = self._algebra.product(mix, inputs, self._code.packets)
        newcomers = {}
        coefficients = {}
        for number, hop in enumerate(hops):
            heard = self._heard(number, len(hop.all_streams))
            for shard in sorted({shard for newcomer in hop.newcomers for shard in newcomer.shards}):
                mix = self._shard_mix(shard, heard)
                if mix is None:
                    return None
                newcomers[shard] = mix
                coefficients[shard] = self._algebra.product(mix, heard, self._code.packets)
        return NetworkPlan(self._network, streams, newcomers, coefficients)

    def _inputs(self, stream: Stream) -> bytes:
        if isinstance(stream, HelperStream):
            return self._kept[stream.shard]
        return self._heard(stream.hop, len(self._network.hops[stream.hop].streams))

    def _heard(self, number: int, streams: int) -> bytes:
        return b"".join(self._sent[number, position] for position in range(streams))

    def _stream_mix(self, number: int, stream: Stream, inputs: bytes) -> bytes | None:
        if isinstance(stream, HelperStream) and stream.packets == self._code.alpha:
            return self._algebra.identity(self._code.alpha)
        if self._rng:
            return self._random(self._rng, stream.packets, inputs)
        if isinstance(stream, HelperStream):
            return None
        return self._expressed(stream.makes, inputs) if stream.makes else self._partial_sums(number, stream)

    def _shard_mix(self, shard: int, heard: bytes) -> bytes | None:
        return self._random(self._rng, self._code.alpha, heard) if self._rng else self._expressed((shard,), heard)

    def _random(self, rng: random.Random, rows: int, inputs: bytes) -> bytes:
        columns = len(inputs) // (self._code.packets * self._algebra.symbol_bytes)
        return self._algebra.draw(rng, rows * columns)

    def _expressed(self, shards: tuple[int, ...], inputs: bytes) -> bytes | None:
        return self._algebra.express(b"".join(self._wanted[shard] for shard in shards), inputs, self._code.packets)

    def _partial_sums(self, number: int, relay: RelayStream) -> bytes | None:
        """Each wanted packet is a sum over those of k helpers. The relay adds up the terms of its own site."""
        own = self._shards_behind(relay)
        everyone = [shard for stream in self._network.hops[number].streams for shard in self._shards_behind(stream)]
        weights = self._expressed(self._network.lost, b"".join(self._kept[shard] for shard in everyone))
        if weights is None:
            return None
        shard_bytes = self._code.alpha * self._algebra.symbol_bytes
        first = everyone.index(own[0]) * shard_bytes
        rows = self._algebra.rows(weights, len(everyone) * self._code.alpha)
        return b"".join(row[first : first + len(own) * shard_bytes] for row in rows)

    def _shards_behind(self, stream: Stream) -> list[int]:
        if isinstance(stream, HelperStream):
            return [stream.shard]
        return [shard for heard in self._network.hops[stream.hop].streams for shard in self._shards_behind(heard)]
