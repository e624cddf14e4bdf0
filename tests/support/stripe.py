"""A stripe in memory that goes through repair rounds, for the codec's tests."""

import random
from functools import cache
from itertools import combinations

from planaria.codec import Code
from planaria.codec.algebra import TOWER
from planaria.codec.coding import decoder, encode, mixer, start_coefficients
from planaria.codec.network import HelperStream
from planaria.codec.network_repair import plan_network
from planaria.codec.repair import plan_round


class Stripe:
    """Real bytes, carried through rounds as nodes would."""

    def __init__(self, code, seed=0):
        self.code = code
        self.rng = random.Random(seed)
        self.data = self.rng.randbytes(code.packets * 10 - 3)
        self.shards = dict(enumerate(start_coefficients(code)))
        self.blocks = dict(enumerate(encode(code, self.data)))

    def repair(self, lost, helpers=None, rng=None):
        helpers = helpers or [index for index in self.shards if index not in lost]
        plan = plan_round(self.code, self.shards, lost, helpers, rng or self.rng)
        size = self.code.packet_bytes(len(self.data))
        received = [mixer(mix, self.code.alpha).apply([self.blocks[i]], size) for i, mix in plan.helpers.items()]
        self.blocks |= {i: mixer(mix, plan.packets_sent).apply(received, size) for i, mix in plan.newcomers.items()}
        self.shards |= plan.coefficients
        return plan

    def repair_between_sites(self, sites, rng=None):
        """One round, which may leave some of the lost shards for the next."""
        return self.carry_out(plan_network(self.code, self.shards, sites, rng or self.rng), sites)

    def carry_out(self, plan, sites):
        hops = plan.network.hops
        size = self.code.packet_bytes(len(self.data))

        def mixed(mix, inputs):
            return mixer(mix, sum(map(len, inputs)) // size).apply(inputs, size)

        @cache
        def packets(number, position):
            stream = hops[number].all_streams[position]
            if isinstance(stream, HelperStream):
                assert (stream.shard, stream.site) in sites.helpers
                inputs = [self.blocks[stream.shard]]
            else:
                assert stream.site == hops[stream.hop].site
                assert sites.can_mix(stream.site)
                inputs = [packets(stream.hop, heard) for heard in range(len(hops[stream.hop].streams))]
            sent = mixed(plan.streams[number, position], inputs)
            assert len(sent) == stream.packets * size
            return sent

        for number, hop in enumerate(hops):
            heard = [packets(number, position) for position in range(len(hop.all_streams))]
            for newcomer in hop.newcomers:
                self.blocks |= {shard: mixed(plan.newcomers[shard], heard) for shard in newcomer.shards}
        self.shards |= plan.coefficients
        return plan

    def decodes(self):
        for chosen in combinations(self.shards, self.code.k):
            reader = decoder(self.code, tuple(self.shards[i] for i in chosen))
            if b"".join(reader.decode([self.blocks[i] for i in chosen], len(self.data))) != self.data:
                return False
        return True


def every_k_have_full_rank(code, shards, lost):
    """One plain elimination for each set with a newcomer. It shares nothing with the planner's walk over subsets."""
    sets = (chosen for chosen in combinations(shards, code.k) if not lost.isdisjoint(chosen))
    return all(TOWER.rank(b"".join(shards[i] for i in chosen), code.packets) == code.packets for chosen in sets)


def check_a_thousand_rounds(k, m):
    code = Code.at(k, m)
    stripe = Stripe(code)
    for _ in range(1000):
        lost = stripe.rng.sample(range(code.n), stripe.rng.randint(1, m))
        plan = stripe.repair(lost)
        assert not plan.escalated
        assert plan.packets_sent == code.repair_fraction(len(lost)) * code.packets
        assert every_k_have_full_rank(code, stripe.shards, set(lost))
    assert stripe.decodes()
