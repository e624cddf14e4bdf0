"""What a release can do that the first one cannot, and which daemons must have it before it is used.

A daemon reports the name of every feature that lists its role. The names are sent and stored, so none may change.
"""

from dataclasses import dataclass
from typing import Literal

from .messages import node_api

DaemonRole = Literal["node", "coordinator", "gateway"]


@dataclass(frozen=True)
class Feature:
    name: str
    words: str  # a noun phrase for messages, such as "resumable puts"
    roles: tuple[DaemonRole, ...]


FEATURES: list[Feature] = []


def _feature(name: str, words: str, *roles: DaemonRole) -> Feature:
    FEATURES.append(Feature(name, words, roles))
    return FEATURES[-1]


SEGMENTED_PUTS = _feature("segments", "large puts in segments that can be resumed", "coordinator")
READ_LEASES = _feature("read-leases", "reads that outlast a delete", "coordinator")
LASTING_TOMBSTONES = _feature("tombstones", "deletes that outlast a restore", "coordinator")
HEARTBEAT_STREAM = _feature(node_api.HEARTBEAT_STREAM, "heartbeats without a broker", "node", "coordinator")
EMBEDDED_BROKER = _feature(node_api.EMBEDDED_BROKER, "embedded brokers", "node", "coordinator")
RELAY = _feature(node_api.RELAY, "the least repair traffic between sites", "node", "coordinator")
INTRODUCTIONS = _feature(node_api.INTRODUCTIONS, "nodes that follow a coordinator to a new address", "node")
CONVERSION = _feature("convert", "conversion of buckets", "coordinator")
RECODE = _feature(node_api.RECODE, "conversions with the least traffic", "node")
OFFLINE_READS = _feature("offline-reads", "offline reads", "node", "coordinator")
ROTATION = _feature("rotation", "changes of secrets", "node", "coordinator", "gateway")


def names_for(role: DaemonRole) -> tuple[str, ...]:
    return tuple(feature.name for feature in FEATURES if role in feature.roles)
