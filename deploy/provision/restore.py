"""Sets up a coordinator's home from a backup, at the old address or a new one.

Invariants:

- Every check comes before the first write, and nothing that was in the home is changed.
- A backup from before a change of secrets is not restored unless that is forced, as far as any node answers.
- A second catalog is not started beside a coordinator that still serves.
- An empty catalog is halted until it is rebuilt, so it never serves without the keys, revocations and objects that the
  nodes know of. One that has survived is used as it is.

A marker is written first and removed last, and the coordinator's settings come just before that. So a crash leaves a
home from which no coordinator starts, or a complete one, and running the same command again completes it.
"""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
from msgspec import structs

from ...coordinator.admin.backups import fingerprint
from ...coordinator.catalog import backups, keyrings
from ...coordinator.catalog.engine import check_catalog, parse_url, sqlite_url
from ...coordinator.held_secrets import HeldSecrets
from ...coordinator.settings import CoordinatorSettings
from ...protocol.errors import BadRequest, Conflict, Damaged, NewerFormat, Unreachable
from ...protocol.formats.envelope import unpack
from ...protocol.security import certificates, tokens
from ...protocol.security.keyring import Keyring
from ...protocol.security.tls import require_privacy
from ...runtime.durable import sync_directory, write_file
from ...runtime.secret_files import SecretFiles
from ...runtime.settings import save_values
from . import mosquitto
from .backup_file import Backup
from .host import DEFAULT_PORTS, Address, Host, is_foreign_address, parse_url_of
from .restore_checks import check_secrets, require_no_rival, survey_cluster

SQLITE = "sqlite"  # in place of a catalog's URL, for a new file in the home
_MARKER = ".restoring"
_FILE_NAMES = {
    "ca_file": "ca.crt",
    "ca_key_file": "ca.key",
    "cert_file": "coordinator.crt",
    "key_file": "coordinator.key",
}


@dataclass(frozen=True)
class RestoreOptions:
    """The options of `planaria coordinator restore`, under the same names."""

    host: tuple[str, ...] = ()
    port: int | None = None
    catalog: str | None = None
    node: tuple[str, ...] = ()
    force: bool = False


@dataclass(frozen=True)
class RestoreResult:
    cluster: str
    coordinator: str  # its URL
    moved: bool  # whether that differs from the backup's
    needs_rebuild: bool
    notes: tuple[str, ...]


async def restore(home: Path, backup: Backup, backup_file: Path | None, options: RestoreOptions) -> RestoreResult:
    host = Host(home)
    old = _settings_in(backup)
    _require_empty(host, old.cluster, backup_file)
    scheme = "https" if "cert_file" in backup.files else "http"
    old_url = (old.advertise or f"{scheme}://{old.listen}").rstrip("/")
    address = _choose_address(backup, old, old_url, options)
    url = address.url(scheme) if options.host or options.port is not None else old_url
    catalog, has_survived = _choose_catalog(host, old, options)
    given_nodes = [parse_url_of("node", text, scheme) for text in options.node]
    keyring = unpack(backup.keyring, Keyring) if backup.keyring else None
    if has_survived:
        _require_no_later_keyring(catalog, old.cluster, keyring)
    survey = await survey_cluster(backup, HeldSecrets(old, None, keyring), old_url, given_nodes)
    require_no_rival(survey, url, shares_catalog=has_survived)
    notes = check_secrets(survey, backup.time, force=options.force)
    if url != old_url and not has_survived and set(survey.nodes.values()) <= {"silent"}:
        notes.append(
            "The nodes learn the new address once the coordinator reaches one of them. If the backup names none that "
            f"will return, run `planaria join --refresh --coordinator {url}` on one node's machine, and restart it."
        )

    write_file(home / _MARKER, old.cluster.encode())
    file_names = _write_files(host, backup)
    settings = structs.replace(old, **{setting: str(home / name) for setting, name in file_names.items()})
    secrets = HeldSecrets(settings, None, keyring)
    values = backup.settings | file_names | {"catalog": catalog}
    if options.host or options.port is not None:
        values |= {"listen": address.listen, "advertise": url}
    if "ca_key_file" in backup.files:
        _certify(host, old, secrets, address, backup.broker_port)
        values["brokers"] = mosquitto.moved_urls(old.brokers, urlsplit(old_url).hostname, backup.broker_port, address)
    elif url != old_url:
        notes.append(f"The backup has no CA's key, so add {url} to `coordinators` in each node's settings.")
        if scheme == "https":
            notes.append(f"Put a certificate for the new address in {host.certificate_file('coordinator')}.")
    client_values = {
        "coordinators": [url, *(other for other in backup.other_coordinators if has_survived and other != url)],
        "token": secrets.token_of(tokens.ADMIN),
        "ca_file": values.get("ca_file"),
        "allow_plaintext": old.allow_plaintext or None,
    }
    save_values(host.settings_file("client"), client_values)
    with backups.outside_transaction(catalog, old.cluster) as txn:
        backups.record_restore(txn, list(dict.fromkeys([*given_nodes, *(node.url for node in backup.nodes)])))
        backups.record_backup(txn, fingerprint(settings, host.settings_file("coordinator")))
        needs_rebuild = bool(txn.cluster_row.halted)
    save_values(host.settings_file("coordinator"), values)
    (home / _MARKER).unlink()
    sync_directory(home)
    return RestoreResult(old.cluster, url, moved=url != old_url, needs_rebuild=needs_rebuild, notes=tuple(notes))


def _settings_in(backup: Backup) -> CoordinatorSettings:
    """Without those that name files."""
    if unknown := sorted({*backup.settings, *backup.files} - {*CoordinatorSettings.__struct_fields__}):
        raise NewerFormat(f"The backup has the setting {unknown[0][:80]!a}, from a later release. Upgrade Planaria.")
    try:
        return msgspec.convert(backup.settings, CoordinatorSettings)
    except msgspec.ValidationError as error:
        raise Damaged(f"The settings in the backup are not usable: {error}. Use another backup.") from None


def _require_empty(host: Host, cluster: str, backup_file: Path | None) -> None:
    """The home may hold the backup itself, or what an interrupted restore of this cluster wrote."""
    if not host.home.exists():
        return
    marker = host.home / _MARKER
    if marker.exists() and marker.read_bytes() == cluster.encode() and not host.settings_file("coordinator").exists():
        return
    others = sorted(
        path.name
        for path in host.home.iterdir()
        if path.name != "lost+found"
        and not path.name.startswith(f".{_MARKER}.")  # the marker, before it was renamed
        and not (
            backup_file and path.resolve() == backup_file.resolve() and path.suffix not in (".toml", ".crt", ".key")
        )
    )
    if others:
        raise Conflict(
            f"{host.home} is not empty: it holds {others[0]}. Nothing was changed. "
            "Move it aside, or set PLANARIA_HOME to a new directory."
        )


def _choose_address(backup: Backup, old: CoordinatorSettings, old_url: str, options: RestoreOptions) -> Address:
    parts = urlsplit(old_url)
    port = (parts.port or DEFAULT_PORTS["coordinator"]) if options.port is None else options.port
    if options.host:
        address = Address.of(options.host, port)
        if "cert_file" not in backup.files:
            require_privacy(address.listen, address.hosts[0], encrypted=False, waived=old.allow_plaintext)
        return address
    listened_on = old.listen.rpartition(":")[0].strip("[]")
    if is_foreign_address(listened_on):
        raise BadRequest(
            f"The coordinator listened on {listened_on}, and this machine does not have that address. "
            "Give it that address, or pass --host with the one by which others reach it."
        )
    aliases = certificates.hosts_in(backup.files["cert_file"].decode()) if "cert_file" in backup.files else []
    return Address.of([parts.hostname or "", *aliases], port)


def _choose_catalog(host: Host, old: CoordinatorSettings, options: RestoreOptions) -> tuple[str, bool]:
    """Its URL, and whether it is a database that has served this cluster."""
    was_sqlite = parse_url(old.catalog).get_backend_name() == "sqlite"
    if options.catalog == SQLITE or (was_sqlite and not options.catalog):
        return sqlite_url(host.home / "catalog" / "catalog.sqlite"), False
    catalog = options.catalog or old.catalog
    if not catalog.startswith("postgres"):
        raise BadRequest(f"--catalog takes postgresql://USER:PASSWORD@HOST/DATABASE, or the word {SQLITE}.")
    try:
        return catalog, check_catalog(catalog, old.cluster)
    except Unreachable as error:
        raise Unreachable(
            f"{error}\nIf that database is lost, pass --catalog with the URL of an empty one, or --catalog {SQLITE}."
        ) from None


def _require_no_later_keyring(catalog: str, cluster: str, keyring: Keyring | None) -> None:
    """The catalog also knows of a change that has not reached any node yet."""
    with backups.outside_transaction(catalog, cluster) as txn:
        published_serial = keyrings.published(txn).serial
    if published_serial > (keyring.serial if keyring else 0):
        raise Conflict(
            "The catalog has later secrets than the backup, so nothing was restored. Use a later backup. If there is "
            f"none, stop every coordinator, and pass --force and --catalog with an empty database or the word {SQLITE}."
        )


def _write_files(host: Host, backup: Backup) -> dict[str, str]:
    """Returns the settings that name them."""
    names = {setting: _FILE_NAMES.get(setting, setting.removesuffix("_file")) for setting in backup.files}
    for setting, name in names.items():
        write_file(host.home / name, backup.files[setting])
    if backup.keyring:
        write_file(SecretFiles(host.settings_file("coordinator")).keyring_file, backup.keyring)
    return names


def _certify(
    host: Host, settings: CoordinatorSettings, secrets: HeldSecrets, address: Address, broker_port: int | None
) -> None:
    """Give the coordinator, and a Mosquitto beside it, new keys and certificates for this address."""
    host.certify("coordinator", secrets.authority(), address.hosts, certificates.new_key())
    password = secrets.newest_broker_password()
    if broker_port is not None and settings.broker_username and password:
        host.certify("broker", secrets.authority(), address.hosts, certificates.new_key())
        broker = Address(address.hosts, broker_port)
        mosquitto.write_config(host, broker, settings.cluster, username=settings.broker_username, password=password)
