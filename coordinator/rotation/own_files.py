"""Writes a keyring to a coordinator's home, with all that follows from it. Everything here blocks."""

from pathlib import Path

from ...protocol.security import tokens
from ...protocol.security.keyring import Keyring
from ...runtime.secret_files import SecretFiles, save_authorities, save_certificate, write_if_changed
from ...runtime.settings import read_values, update_values
from ..held_secrets import HeldSecrets
from ..settings import CoordinatorSettings


def store(settings: CoordinatorSettings, files: SecretFiles, before: Keyring, keyring: Keyring) -> None:
    """The keyring comes last, so a crash leaves one from which these writes are repeated."""
    in_use = keyring.in_use
    if keyring.authorities and settings.ca_file:
        save_authorities(settings.ca_file, keyring.authorities)
    if in_use.authority and settings.ca_key_file:
        write_if_changed(Path(settings.ca_key_file), in_use.authority.key)
    renew_certificate(settings, HeldSecrets(settings, None, keyring), is_due=False)
    values: dict[str, object] = {"cluster_key": in_use.cluster_key}
    if in_use.broker_password != before.in_use.broker_password:
        values["broker_password"] = in_use.broker_password
    files.update_settings(values)
    _update_admin_token(Path(settings.local_home_dir or files.settings_file.parent) / "client.toml", keyring)
    files.save_keyring(keyring)


def renew_certificate(settings: CoordinatorSettings, secrets: HeldSecrets, *, is_due: bool) -> None:
    if settings.cert_file and secrets.has_authority:
        text = Path(settings.cert_file).read_text(errors="replace")
        if renewed := renewal_of(text, secrets, is_due=is_due):
            save_certificate(settings.cert_file, renewed)


def renewal_of(certificate: str, secrets: HeldSecrets, *, is_due: bool) -> str | None:
    """A new one, if this is the cluster's, and either is due or is from another of its CAs than the one in use."""
    from ...protocol.security.certificates import is_issued_by  # slow to load, and seldom needed

    authority = secrets.authority()
    if is_issued_by(certificate, authority.certificate):
        return authority.renew(certificate) if is_due else None
    keyring = secrets.keyring
    others = [*(each.authority.certificate for each in keyring.accepted if each.authority), *keyring.former_authorities]
    return authority.renew(certificate) if any(is_issued_by(certificate, other) for other in others) else None


def _update_admin_token(path: Path, keyring: Keyring) -> None:
    """Only if it is this cluster's first admin's, which derives from the cluster's key."""
    token = read_values(path).get("token") if path.exists() else None
    earlier_keys = {*keyring.former_keys, keyring.settled.cluster_key} - {keyring.in_use.cluster_key}
    if any(token == tokens.token_of(key, tokens.ADMIN) for key in earlier_keys):
        update_values(path, {"token": tokens.token_of(keyring.in_use.cluster_key, tokens.ADMIN)})
