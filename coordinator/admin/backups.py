"""Whether a backup holds the secrets that are in use. Nothing here can tell whether that file still exists."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from ...runtime.secret_files import SecretFiles
from ..catalog import backups
from ..catalog.transaction import Snapshot
from ..settings import CoordinatorSettings


def read_keyring(settings_file: Path | None) -> bytes | None:
    """There is one once any secret has been changed."""
    path = SecretFiles(settings_file).keyring_file if settings_file else None
    return path.read_bytes() if path and path.exists() else None


def fingerprint(settings: CoordinatorSettings, settings_file: Path | None) -> str:
    """Changes with any secret that the nodes cannot give back. It is the same on all coordinators, and reveals none."""
    secrets: object = read_keyring(settings_file)  # which overrides the settings and the CA's files
    if not secrets:
        authority_key = Path(settings.ca_key_file).read_bytes().split() if settings.ca_key_file else None
        secrets = (settings.cluster_key, settings.broker_password, authority_key)
    return hashlib.sha256(msgspec.msgpack.encode(("backup", secrets))).hexdigest()[:32]


def backup_notes(snapshot: Snapshot, settings: CoordinatorSettings, settings_file: Path | None) -> Iterator[str]:
    """Blocks. A local cluster keeps its secrets beside its data, so it gets no note."""
    if settings.local_home_dir:
        return
    try:
        current = fingerprint(settings, settings_file)
    except OSError as error:
        yield f"The coordinator cannot read its secrets in {error.filename}. Restore that file from a backup."
        return
    recorded = backups.fingerprints(snapshot)
    if current not in recorded:
        cause = "They have changed since the last one" if recorded else "The nodes cannot give them back"
        yield (
            f"No backup of the cluster's current secrets is on record. {cause}, "
            "so run `planaria coordinator backup FILE` on a coordinator's machine, and keep the file elsewhere."
        )
