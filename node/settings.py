"""A node's settings."""

from typing import Annotated

from msgspec import Meta

from ..protocol.ids import Id, NodeName
from ..runtime.settings import DaemonSettings


class NodeSettings(DaemonSettings, frozen=True, kw_only=True):
    """The fields of `node.toml`. The manual's page of settings is generated from their docstrings."""

    cluster: Id
    """The cluster's id."""
    name: NodeName
    """The node's name, as the topology spells it."""
    data_dir: str
    """The data directory, which holds the node's identity, index and shards."""
    coordinators: tuple[str, ...]
    """The coordinators' URLs, which are tried in this order."""
    node_token: str
    """The credential that all nodes share. A node registers with it, and checks grants against it."""
    domain: str = ""
    """The failure domain in which the node stands, such as `eu/paris`, unless the topology says otherwise."""
    machine: str | None = None
    """A name that the nodes of one machine share. Without it, nodes share a machine if they run on one kernel."""
    reserve_bytes: int = 256 << 20
    """The free space on the data directory's file system that shards never fill."""
    disk_timeout_seconds: Annotated[float, Meta(gt=0)] = 10
    """How long the disk may make no progress before it counts as hung. The self-check runs twice in that time."""
    embedded_broker: bool = True
    """Whether the node runs a broker for its site while a repair round needs one."""
    broker_port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    """The port of that broker, where 0 picks a free one. Without it, the port is 1000 above that of `listen`."""
