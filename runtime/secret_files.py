"""The files in which a daemon keeps what a rotation gives it. Every method blocks.

They lie in `secrets` beside its settings file, and are named after that:

    NAME.daemon-key   the key to which new secrets are sealed. It never leaves the machine, not even in a backup
    NAME.keyring      the secrets themselves, once they have changed. They take precedence over those in the settings

The daemon also rewrites its settings, its CA file and its certificate. The keyring is written last, and is what the
daemon reports as its version. So after a crash it fetches the same secrets again, and repeats the other writes.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from msgspec import Struct

from ..protocol.errors import BadRequest, Damaged
from ..protocol.formats.envelope import pack, unpack
from .durable import sync_directory, write_file
from .settings import read_values, update_values

T = TypeVar("T")

_KEY_PATTERN = re.compile(r"-----BEGIN [A-Z ]*PRIVATE KEY-----.*?-----END [A-Z ]*PRIVATE KEY-----", re.DOTALL)


class DaemonKey(Struct, frozen=True):
    """A stored format."""

    private: str
    public: str

    @classmethod
    def new(cls) -> "DaemonKey":
        from ..protocol.security.sealing import new_key_pair  # slow to load, and seldom needed

        return cls(*new_key_pair())

    def __repr__(self) -> str:
        return f"DaemonKey({self.public})"


@dataclass(frozen=True)
class SecretFiles:
    settings_file: Path

    @property
    def keyring_file(self) -> Path:
        return self._path("keyring")

    @property
    def daemon_key_file(self) -> Path:
        return self._path("daemon-key")

    @property
    def invitations_dir(self) -> Path:
        return self._path("invitations")

    def _path(self, suffix: str) -> Path:
        return self.settings_file.absolute().parent / "secrets" / f"{self.settings_file.stem}.{suffix}"

    def daemon_key(self) -> DaemonKey:
        """It is made at first use."""
        key = self.stored_daemon_key()
        if not key:
            key = DaemonKey.new()
            self.save_daemon_key(key)
        return key

    def stored_daemon_key(self) -> DaemonKey | None:
        if not self.daemon_key_file.exists():
            return None
        return _load(self.daemon_key_file, DaemonKey, "Remove it, and run `planaria join` again")

    def save_daemon_key(self, key: DaemonKey) -> None:
        write_file(self.daemon_key_file, pack(key))

    def load_keyring(self, kind: type[T]) -> T | None:
        if not self.keyring_file.exists():
            return None
        advice = "A node or a gateway fetches it again if you remove it. A coordinator needs it from the latest backup"
        return _load(self.keyring_file, kind, advice)

    def save_keyring(self, keyring: object) -> None:
        write_file(self.keyring_file, pack(keyring))

    def remove_keyring(self) -> None:
        if self.keyring_file.exists():
            self.keyring_file.unlink()
            sync_directory(self.keyring_file.parent)

    def update_settings(self, values: Mapping[str, object]) -> None:
        """A secret that the file does not hold, since it comes from the environment, is not added to it."""
        present = read_values(self.settings_file)
        if changes := {name: value for name, value in values.items() if present.get(name, value) != value}:
            update_values(self.settings_file, changes)


def _load(path: Path, kind: type[T], advice: str) -> T:
    try:
        return unpack(path.read_bytes(), kind)
    except Damaged:
        raise BadRequest(f"{path} is damaged. {advice}.") from None


def write_if_changed(path: Path, text: str) -> None:
    if not path.exists() or path.read_text() != text:
        write_file(path, text.encode())


def save_authorities(ca_file: str, authorities: Sequence[str]) -> None:
    """Replace the cluster's own CAs in the file, and keep any others."""
    from ..protocol.security import certificates

    text = Path(ca_file).read_text(errors="replace")
    wanted = certificates.with_authorities(text, authorities)
    if {*certificates.split(wanted)} != {*certificates.split(text)}:
        write_file(Path(ca_file), wanted.encode())


def save_certificate(cert_file: str, chain: str) -> None:
    """A private key in the same file stays."""
    keys = _KEY_PATTERN.findall(Path(cert_file).read_text(errors="replace"))
    write_if_changed(Path(cert_file), chain + "".join(f"{key}\n" for key in keys))
