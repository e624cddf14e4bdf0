"""The secrets that this coordinator holds now, and what derives from them. It needs no catalog."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import structs

from ..protocol.errors import BadRequest, Unavailable, Unreachable, describe
from ..protocol.formats.registry import Credential
from ..protocol.messages.node_api import Broker
from ..protocol.messages.secrets_api import DaemonSecrets
from ..protocol.security import tokens
from ..protocol.security.keyring import Keyring, Secrets
from ..protocol.transport.mqtt import embedded_broker
from ..runtime.secret_files import SecretFiles
from ..runtime.settings import read_values
from .settings import CoordinatorSettings

if TYPE_CHECKING:
    from ..protocol.security.certificates import Authority


async def _nothing_to_fetch() -> None:
    pass


class HeldSecrets:
    def __init__(
        self, settings: CoordinatorSettings, settings_file: Path | None, keyring: Keyring | None = None
    ) -> None:
        """Without a `keyring`, this reads the one beside the settings file, if there is one."""
        self.files = SecretFiles(settings_file) if settings_file else None
        stored = keyring or (_load(self.files, is_standby=bool(settings.standby_of)) if self.files else None)
        self.keyring = stored or Keyring.first(settings.cluster_key, settings.broker_password)  # `use` replaces it
        self.broker_password = settings.broker_password  # the operator may change it by hand, outside a rotation
        # Asks the catalog for a later keyring, if that has not been done lately. The KeyringFollower sets it.
        self.catch_up: Callable[[], Awaitable[None]] = _nothing_to_fetch
        self.is_behind = False  # the catalog has a later keyring, which it could not take; the same sets these two
        self.is_outdated = False  # it is so far behind that the nodes refuse its grants
        self._settings = settings
        if settings_file and "broker" in self.keyring.changed_at:  # a rotation cannot change the environment
            in_file = read_values(settings_file).get("broker_password")
            self.broker_password = str(in_file) if in_file else self.keyring.in_use.broker_password
        self.use(self.keyring)

    def use(self, keyring: Keyring) -> None:
        if keyring.in_use.broker_password != self.keyring.in_use.broker_password:
            self.broker_password = keyring.in_use.broker_password
        self.keyring = keyring
        self.signer = tokens.Signer.of(keyring.in_use.node_token, (each.node_token for each in keyring.accepted))

    def require_current(self) -> None:
        """So that callers go on to another coordinator."""
        if self.is_outdated:
            raise Unreachable("it has missed a change of the cluster's secrets, and has to be set up again")

    def token_of(self, built_in_id: str) -> str:
        """The one in use."""
        return built_in_token(self.keyring.in_use, built_in_id)

    def accepts(self, token: str) -> bool:
        """For the token of a built-in credential."""
        return any(_is_token_under(each, token) for each in self.keyring.accepted)

    def is_newest(self, token: str) -> bool:
        return _is_token_under(self.keyring.shared[0], token)

    def derives_from_any_key(self, token: str) -> bool:
        """Whether some key that the cluster has had gives this token, be it valid or not."""
        keys = (*(each.cluster_key for each in self.keyring.accepted), *self.keyring.former_keys)
        return any(tokens.same(token, tokens.token_of(key, token.partition(".")[0])) for key in keys)

    def secret_of(self, credential: Credential) -> str:
        """A client's."""
        cluster_key = self.keyring.cluster_key(credential.key_generation)
        if cluster_key is None:
            raise Unavailable(
                f"The credentials {credential.name} derive from a later key of the cluster than this coordinator has. "
                "If it was restored, that backup was out of date. Restore a later one, or create the key anew."
            )
        return tokens.secret_of(cluster_key, credential.id)

    def login(self, broker: Broker, is_embedded: bool = False) -> Broker:
        """The broker with its present password and, while that changes, the other."""
        keyring = self.keyring
        newest = keyring.shared[0]
        if is_embedded:
            older_token = keyring.settled.node_token
            return embedded_broker(
                broker.url, newest.node_token, older_token if older_token != newest.node_token else None
            )
        if "broker" in keyring.changing and len(keyring.shared) > 1:
            return structs.replace(
                broker, password=newest.broker_password, other_password=keyring.settled.broker_password
            )
        return structs.replace(broker, password=self.broker_password)

    def newest_broker_password(self) -> str | None:
        return self.login(Broker("")).password

    @property
    def has_authority(self) -> bool:
        return bool(self.keyring.settled.authority or (self._settings.ca_file and self._settings.ca_key_file))

    def authority(self, *, newest: bool = False) -> "Authority":
        """The CA in use, or the newest that daemons have been told of. Before any rotation, this reads its files."""
        from ..protocol.security import certificates  # slow to load, and seldom needed

        if held := (self.keyring.shared[0] if newest else self.keyring.in_use).authority:
            return certificates.Authority(held.certificate, held.key, held.links)
        settings = self._settings
        if not (settings.ca_file and settings.ca_key_file):
            raise BadRequest("The coordinator has no ca_key_file to sign with. `planaria init` makes a CA.")
        try:
            key = Path(settings.ca_key_file).read_text()
            return certificates.Authority(certificates.certificate_of_key(Path(settings.ca_file).read_text(), key), key)
        except OSError as error:
            raise BadRequest(f"The coordinator cannot read {error.filename}: {describe(error)}.") from None


def _load(files: SecretFiles, *, is_standby: bool) -> Keyring | None:
    if not is_standby:
        return files.load_keyring(Keyring)
    fetched = files.load_keyring(DaemonSecrets)
    return fetched.keyring if fetched else None


def built_in_token(secrets: Secrets, built_in_id: str) -> str:
    return secrets.node_token if built_in_id == tokens.NODE else tokens.token_of(secrets.cluster_key, built_in_id)


def _is_token_under(secrets: Secrets, token: str) -> bool:
    return tokens.same(token, built_in_token(secrets, token.partition(".")[0]))
