"""A gateway's settings."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from ..protocol import limits
from ..protocol.errors import BadRequest
from ..runtime.settings import DaemonSettings


class GatewaySettings(DaemonSettings, frozen=True, kw_only=True):
    """The fields of `gateway.toml`. The manual's page of settings is generated from their docstrings."""

    coordinators: Annotated[tuple[str, ...], Meta(min_length=1)]
    """The coordinators' URLs, which are tried in this order."""
    gateway_token: Annotated[str, Meta(pattern=r"\A[!-~]+\Z")]
    """The credential with which the gateway fetches the secrets that S3 requests are signed with."""
    at: str | None = None
    """The node or domain of the topology where the gateway stands. Without it, the gateway finds that out."""
    retry_seconds: Annotated[float, Meta(ge=0, le=limits.RETRY_SECONDS)] = 600
    """How long a request that has begun to move data waits for an outage to end, if its client does too."""
    download_buffer_bytes: Annotated[int, Meta(ge=8 << 20)] = 192 << 20
    """The most memory that the buffers of all downloads take together. A fast one uses 5 to 36 MiB of it."""
    region: Annotated[str, Meta(pattern=r"\A[a-z0-9-]{1,63}\Z")] = "us-east-1"
    """The region that GetBucketLocation and HeadBucket report. A request may be signed for any region."""
    domains: tuple[str, ...] = ()
    """DNS names under which `BUCKET.NAME` addresses a bucket, as `localhost` and the host in `advertise` always do."""

    def __post_init__(self) -> None:
        for name in self.domains:
            if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
                raise BadRequest(
                    f"{name[:80]!a} in domains is no DNS name. Write s3.example.org, with no scheme or port."
                )

    def bucket_domains(self) -> list[str]:
        """Every DNS name under which a request may name its bucket in the `Host` header."""
        names = ("localhost", urlsplit(self.advertise or "").hostname, *self.domains)
        return [name.lower().strip(".") for name in names if name]
