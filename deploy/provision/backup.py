"""Backs up a coordinator: its settings and the files that they name, which is all that the nodes cannot give back.

Invariants:

- A backup needs neither a running coordinator nor a working catalog. Without the catalog, it names only the nodes of
  the backup that it replaces.
- It replaces no file but an earlier backup of the same cluster, and a crash leaves that one or the new.
- The catalog records a backup only once its file is durable, and has been read back.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec import structs, to_builtins

from ...coordinator.admin.backups import fingerprint, read_keyring
from ...coordinator.catalog import backups, coordinators
from ...coordinator.catalog.engine import parse_url
from ...coordinator.held_secrets import HeldSecrets
from ...coordinator.settings import CoordinatorSettings
from ...protocol.errors import BadRequest, Conflict, Damaged, NotFound, PlanariaError
from ...protocol.security import certificates
from ...runtime.durable import write_file
from . import mosquitto
from .backup_file import MAX_BYTES, BackedUpNode, Backup, decode_backup, encode_backup
from .host import Host


@dataclass(frozen=True)
class BackupResult:
    cluster: str
    nodes: int  # how many it names
    recorded: bool  # whether `status` knows of it
    notes: tuple[str, ...]


def back_up_to_file(settings: CoordinatorSettings, settings_file: Path | None, path: Path) -> BackupResult:
    path = path.resolve()
    earlier = earlier_backup(path, settings.cluster)
    return back_up(settings, settings_file, partial(_save_to_file, path), earlier.nodes if earlier else ())


def back_up(
    settings: CoordinatorSettings,
    settings_file: Path | None,
    save: Callable[[bytes], None],
    earlier_nodes: tuple[BackedUpNode, ...] = (),
) -> BackupResult:
    """`save` makes the backup durable, or raises. It names `earlier_nodes` if the catalog cannot say."""
    if settings.standby_of:
        raise BadRequest("A standby lacks the CA's key. Run `planaria coordinator backup` on a full coordinator.")
    # This comes first, so that secrets which change meanwhile do not count as saved.
    secrets_fingerprint = fingerprint(settings, settings_file)
    backup = structs.replace(_read_home(settings, settings_file), nodes=earlier_nodes)
    recorded = False
    catalog_error = None
    try:
        backup = _with_members(backup, settings)
    except PlanariaError as error:
        catalog_error = error
    keyring = HeldSecrets(settings, settings_file).keyring  # which refuses a damaged one
    save(encode_backup(backup))
    if not catalog_error:
        try:
            with backups.outside_transaction(settings.catalog, settings.cluster) as txn:
                backups.record_backup(txn, secrets_fingerprint)
            recorded = True
        except PlanariaError as error:
            catalog_error = error
    notes = []
    if catalog_error:
        notes.append(
            f"The backup holds every secret, but the catalog has no record of it. {str(catalog_error).rstrip('.')}."
        )
    if keyring.stage or keyring.queued:
        notes.append("The secrets are being changed, which will outdate this backup. Make another once that has ended.")
    if not backup.nodes:
        notes.append(
            "It names no node, so a restore at another address will need --node. Back up again once one is up."
        )
    return BackupResult(settings.cluster, len(backup.nodes), recorded, tuple(notes))


def _read_home(settings: CoordinatorSettings, settings_file: Path | None) -> Backup:
    values = to_builtins(settings)
    files = {name: Path(path).read_bytes() for name, path in values.items() if name.endswith("_file")}
    if "ca_key_file" in files:
        _check_authority(files, settings)
    return Backup(
        time=time.time(),
        settings={name: value for name, value in values.items() if not name.endswith(("_file", "_dir"))},
        files=files,
        keyring=read_keyring(settings_file),
        broker_port=mosquitto.configured_port(Host(settings_file.parent)) if settings_file else None,
    )


def _check_authority(files: dict[str, bytes], settings: CoordinatorSettings) -> None:
    """A damaged key must not replace the good one in an earlier backup."""
    signature = certificates.sign(files["ca_key_file"].decode(errors="replace"), b"backup")
    if not certificates.is_signed(files.get("ca_file", b"").decode(errors="replace"), b"backup", signature):
        raise Damaged(
            f"{settings.ca_key_file} is not the key of the CA in {settings.ca_file}, so nothing was backed up. "
            "Take both from another coordinator, or from an earlier backup."
        )


def _with_members(backup: Backup, settings: CoordinatorSettings) -> Backup:
    with backups.outside_transaction(settings.catalog, settings.cluster) as txn:
        txn.require_current()  # an outdated catalog may lack nodes
        nodes = [BackedUpNode(node.name, node.identity, node.url) for node in txn.registry.nodes_by_name.values()]
        listed = coordinators.registrations(txn)
    is_shared = parse_url(settings.catalog).get_backend_name() != "sqlite"
    others = [url for url, each in listed.items() if is_shared and url != settings.advertise and not each.standby]
    return structs.replace(backup, nodes=tuple(nodes), other_coordinators=tuple(others))


def earlier_backup(path: Path, cluster: str) -> Backup | None:
    """What a new backup would replace. Raises unless that is nothing, or a backup of this cluster."""
    if not path.parent.is_dir():  # it may be on a disk that is not mounted
        raise NotFound(f"The directory {path.parent} does not exist. Create it, or choose another file.")
    if path.exists() and not path.is_file():
        raise BadRequest(f"{path} is not a regular file. Give a file's name, or - for standard output.")
    if not path.exists() or not path.stat().st_size:
        return None
    with suppress(PlanariaError):
        earlier = decode_backup(read_limited(path), str(path))
        if earlier.settings.get("cluster") == cluster:
            return earlier
    raise Conflict(f"{path} exists, and is not an intact backup of this cluster. Choose another file.")


def _save_to_file(path: Path, data: bytes) -> None:
    write_file(path, data)
    if path.read_bytes() != data:
        raise Damaged(f"{path} does not read back as it was written. Back up to another disk.")


def read_limited(path: Path) -> bytes:
    """Enough of a file to tell whether it is a backup."""
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)
