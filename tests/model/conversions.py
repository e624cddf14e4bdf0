"""Converts the buckets back and forth. A conversion is not waited for, so the next faults meet it."""

from planaria.client import BadRequest, Unavailable
from planaria.codec import Code
from planaria.protocol.messages.conversion_api import CONVERT_BUCKET, ConvertBucket

# By bucket, the code and the placement that it is made with, and then those that it may be converted to.
SCHEMES = {
    "storage": [(Code.at(3, 3), "spread"), (Code.at(2, 3), "spread"), (Code.at(3, 3, "rs"), "spread")],
    "transmission": [(Code.at(2, 3, "mt"), "spread"), (Code.at(3, 3), "spread")],
    "plain": [(Code.at(3, 2, "rs"), "spread"), (Code.at(2, 2, "mt"), "spread")],
    "near": [(Code.at(2, 3), "latency"), (Code.at(2, 3), "spread"), (Code.at(2, 3, "rs"), "latency"), (None, "cost")],
    "copies": [(None, "cost"), (Code.at(2, 3), "spread")],
}


class Conversions:
    def __init__(self, injector):
        self.begun_segments = 0
        self._injector = injector

    def convert(self):
        """Half the time it takes a bucket that is still being converted, if there is one."""
        injector = self._injector
        if injector.coordinator_is_away():
            return None
        status = injector.retry(injector.cluster.status)
        under_way = [each.bucket for each in status.conversions]
        name = injector.rng.choice(under_way if under_way and injector.rng.random() < 0.5 else list(SCHEMES))
        (info,) = [each.info for each in status.buckets if each.info.name == name]
        present = (None if info.placement == "cost" else info.code, info.placement)
        code, placement = injector.rng.choice([scheme for scheme in SCHEMES[name] if scheme != present])
        try:
            begun = injector.cluster.call(CONVERT_BUCKET, ConvertBucket(name, code, placement=placement))
        except (BadRequest, Unavailable):  # too few nodes are left for a plan, or they are too full
            return None
        self.begun_segments += begun.segments
        return f"{begun.segments} segments of {name} to {begun.code} at {begun.code.point}, {placement}"
