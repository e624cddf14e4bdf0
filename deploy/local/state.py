"""What a local cluster keeps in its home: the layout of its files, and the state that outlasts its processes."""

import os
import re
import secrets
from dataclasses import dataclass
from pathlib import Path

import msgspec
import xxhash

from ...protocol.errors import Damaged, NewerFormat, NotFound
from ...protocol.ids import Id, new_id
from ...protocol.security.keyring import Keyring
from ...runtime.durable import write_file
from ...runtime.secret_files import SecretFiles

FORMAT = 1

BROKER = "broker"
COORDINATOR = "coordinator"
GATEWAY = "gateway"
SERVICES = (BROKER, COORDINATOR, GATEWAY)


class LocalClusterState(msgspec.Struct, kw_only=True):
    """The contents of cluster.json. It is changed only under the lock that `LocalCluster` takes."""

    format: int = FORMAT
    id: Id = msgspec.field(default_factory=new_id)  # the cluster's id, which never changes
    key: str = msgspec.field(
        default_factory=lambda: secrets.token_hex(32)
    )  # the cluster's first key; the coordinator's keyring has any later one
    # Each service's port. It is kept from run to run, so that clients' settings stay valid, unless it has been taken.
    ports: dict[str, int] = {}
    # These three are set by `up --broker`. With no URL, the embedded broker is used.
    broker_url: str | None = None
    broker_username: str | None = "planaria"
    broker_password: str | None = msgspec.field(default_factory=lambda: f"p{secrets.token_hex(20)}")
    broker_set_at: float = 0  # when, in Unix time; a password that was rotated since then counts instead
    catalog_url: str | None = None  # set by `up --catalog` and `catalog move`; None means SQLite in the home
    gateway: bool = True  # whether the cluster has an S3 gateway; set by `up`
    nodes: list[str] = []  # `up`, `add` and `adopt` add to these, and `retire` removes one
    # Only these nodes may be given a new data directory. A node is listed from when it is added or wiped
    # until its next start.
    needs_data_dir: list[str] = msgspec.field(default_factory=list, name="empty")
    retired: list[str] = []  # nodes that `retire` removed, whose names are never used again
    # Set once by `up`, so that the bucket `default` does not come back after a user has removed it.
    default_bucket_created: bool = msgspec.field(default=False, name="furnished")


def file_name(name: str) -> str:
    """A node's name may be any text. A plain one is its own file name, and any other gets a hash."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
        return name
    readable_part = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
    return f"{readable_part}_.{xxhash.xxh3_64_hexdigest(name.encode())}"


@dataclass(frozen=True)
class Home:
    """The paths of a local cluster's files, under PLANARIA_HOME."""

    path: Path

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "Home":
        return cls(Path(path).resolve())

    @property
    def root(self) -> Path:
        return self.path / "cluster"

    @property
    def state_file(self) -> Path:
        return self.root / "cluster.json"

    @property
    def catalog_dir(self) -> Path:
        return self.root / "catalog"

    def data_dir(self, name: str) -> Path:
        return self.root / "broker" if name == BROKER else self.root / "nodes" / file_name(name)

    def settings_file(self, name: str) -> Path:
        return self.root / "settings" / f"{file_name(name)}.{'conf' if name == BROKER else 'toml'}"

    def log_file(self, name: str) -> Path:
        return self.root / "logs" / f"{file_name(name)}.log"

    def pid_file(self, name: str) -> Path:
        return self.root / "run" / f"{file_name(name)}.pid"

    def exists(self) -> bool:
        return self.state_file.exists()

    def load(self) -> LocalClusterState:
        try:
            data = self.state_file.read_bytes()
            version = msgspec.json.decode(data, type=dict).get("format")
            if isinstance(version, int) and version != FORMAT:
                raise NewerFormat(f"{self.state_file} has format {version}, from a later release. Upgrade Planaria.")
            return msgspec.json.decode(data, type=LocalClusterState)
        except FileNotFoundError:
            raise NotFound(f"There is no local cluster in {self.path}. Start one with `planaria cluster up`.") from None
        except ValueError as error:
            raise Damaged(
                f"{self.state_file} is damaged: {error}. Restore it, or recover the objects with `planaria salvage`."
            ) from None

    def keyring(self, state: LocalClusterState) -> Keyring:
        """The coordinator's, or the secrets that the cluster began with."""
        stored = SecretFiles(self.settings_file(COORDINATOR)).load_keyring(Keyring)
        return stored or Keyring.first(state.key, state.broker_password)

    def broker_password(self, state: LocalClusterState, *, newest: bool = False) -> str | None:
        keyring = self.keyring(state)
        if "broker" not in keyring.changing and keyring.changed_at.get("broker", 0) <= state.broker_set_at:
            return state.broker_password
        return (keyring.shared[0] if newest else keyring.in_use).broker_password

    def save(self, state: LocalClusterState) -> None:
        write_file(self.state_file, msgspec.json.format(msgspec.json.encode(state)) + b"\n")
