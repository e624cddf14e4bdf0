"""A coordinator's settings."""

import re
from typing import Annotated, Any

from msgspec import Meta, to_builtins

from ..protocol.ids import Id
from ..runtime.settings import DaemonSettings

Seconds = Annotated[float, Meta(gt=0)]


class CoordinatorSettings(DaemonSettings, frozen=True, kw_only=True):
    """The fields of `coordinator.toml`. The manual's page of settings is generated from their docstrings."""

    cluster: Id
    """The cluster's id."""
    cluster_key: Annotated[str, Meta(min_length=32)]
    """The secret from which every credential and token derives, and which cannot be recovered from the nodes."""
    catalog: str
    """The catalog's URL: `sqlite:///` and an absolute path, or `postgresql://...`. A standby's is empty."""
    brokers: Annotated[tuple[str, ...], Meta(min_length=1)]
    """The URLs of the MQTT brokers that serve every site. One that ends in `?optional` counts once it has answered."""
    broker_username: str | None = None
    """The user name with which coordinators and nodes log in to every broker but the embedded ones."""
    broker_password: str | None = None
    """The password of that user."""
    ca_key_file: str | None = None
    """The PEM file of the CA's private key, with which the coordinator certifies the daemons that join."""
    local_home_dir: str | None = None
    """The home of a local cluster, set by `planaria cluster up` so that the dashboard can kill and start its nodes."""
    silence_seconds: Annotated[float, Meta(ge=1)] = 15
    """How long a node may leave all probes unanswered before it is `down`; up to eight times that on a slow link."""
    grace_seconds: Seconds = 600
    """How long a node stays `down` before it is `lost`, or takes no writes before its shards are copied off."""
    wait_seconds: Seconds = 6 * 3600
    """How long repair of a lost shard may wait for further losses that can share its round."""
    stall_seconds: Seconds = 30
    """How long a node or a broker may make no progress in a job or an audit. A job waits longer for an outage."""
    lease_seconds: Seconds = 60
    """How long a writer or a reader may go without renewing its lease, beyond its wait for an outage."""
    segment_bytes: Annotated[int, Meta(ge=1 << 20, le=1 << 40)] = 64 << 20
    """A larger put is cut into segments of at most about this size, each of which is placed on its own."""
    upload_seconds: Seconds = 7 * 86_400
    """How long a multipart upload or a resumable put may be idle, and a reader may keep a deleted version."""
    tombstone_seconds: Seconds = 90 * 86_400
    """How long a delete is remembered, so that no restored backup undoes it. Only time with a leader counts."""
    scrub_every_seconds: Annotated[float, Meta(ge=0)] = 30 * 86_400
    """The time from the end of one scrub to the start of the next. With 0, a scrub runs only on request."""
    scrub_bytes_per_second: Annotated[int, Meta(gt=0)] = 16 << 20
    """The rate at which each node reads its shards during a scheduled scrub."""
    standby_of: tuple[str, ...] = ()
    """For a standby, the URLs of the coordinators that have the catalog."""

    def __post_init__(self) -> None:
        if self.catalog and self.standby_of:
            raise ValueError("a standby has no catalog, so leave `catalog` empty or remove `standby_of`")
        # With a relative path, a coordinator that is started from another directory would find an empty catalog.
        if re.match(r"sqlite:///[^/]", self.catalog):
            raise ValueError("`catalog` needs an absolute path, as in sqlite:////var/lib/planaria/catalog.sqlite")

    def common(self) -> dict[str, Any]:
        """The settings that a joining coordinator starts from: all but those that describe this host."""
        return {
            name: value
            for name, value in to_builtins(self).items()
            if name not in DaemonSettings.__struct_fields__ and not name.endswith(("_file", "_dir"))
        }
