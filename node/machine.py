"""What tells this node's machine, and its file system, from others."""

from pathlib import Path

from blake3 import blake3

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def boot_id(cluster: str) -> str | None:
    """Equal for all processes on one running kernel, in containers too. None on a system that does not show it.

    It is hashed with the cluster's id, so that it identifies the machine to this cluster only.
    """
    try:
        value = _BOOT_ID.read_bytes().strip()
    except OSError:
        return None
    return blake3(cluster.encode() + value).hexdigest(16) if value else None


def file_system_id(boot: str | None, device: int) -> str | None:
    """Equal for the nodes that share a file system. `boot` is the machine's `boot_id`."""
    return blake3(f"{boot}.{device}".encode()).hexdigest(8) if boot else None
