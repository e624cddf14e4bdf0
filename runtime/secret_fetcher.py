"""Keeps the secrets and the certificate of a node, a gateway or a standby current.

Invariants:
- Fetching needs no secret of the cluster, only the daemon's own key. So a daemon that has missed any number of
  rotations catches up, and one that has stolen an old secret does not.
- New tokens take effect before they are stored, since the daemon can fetch them again. A disk that takes no writes
  therefore holds up only a change of the CA, whose files have to be written.
- It never goes back to an earlier version. Only a join does that, by removing the keyring.
- A version is reported only once all of it is in effect.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from msgspec import structs

from ..protocol.errors import Denied, PlanariaError, Unavailable, Unreachable, describe
from ..protocol.formats.envelope import unpack
from ..protocol.messages.secrets_api import (
    DAEMON_TOKEN_PREFIX,
    FETCH_SECRETS,
    DaemonSecrets,
    FetchSecrets,
    SealedSecrets,
    SecretsReport,
)
from ..protocol.security.keyring import serial_in
from ..protocol.transport.http_client import Coordinators
from . import own_certificate
from .backoff import Backoff
from .daemon import pause, run_periodically
from .own_certificate import OwnCertificate, in_own_thread, reload_certificate
from .secret_files import DaemonKey, SecretFiles, save_authorities, save_certificate
from .settings import DaemonSettings

log = logging.getLogger(__name__)

NO_SETTINGS_FILE = "it has no settings file, beside which it could keep secrets"

_DISK_SECONDS = 10
_PROBLEM_CHARACTERS = 500


class SecretFetcher:
    def __init__(self, settings: DaemonSettings, settings_file: Path | None, token: str) -> None:
        """`token` is that of the daemon's role, by its settings. This blocks."""
        self.secrets = DaemonSecrets(version="", tokens=(token,), token_in_use=token, metrics_token="")
        self.key: DaemonKey | None = None  # None if the daemon has no place for one
        self.on_change: Callable[[], None] = lambda: None  # called when `secrets` may have changed
        self.on_new_certificate: Callable[[], None] = lambda: None
        self._settings = settings
        self._files = SecretFiles(settings_file) if settings_file else None
        self._certificate: OwnCertificate | None = None
        self._fetch_problem: str | None = None  # of the last attempt, or why there can be none
        self._certificate_problem: str | None = None  # of the last look at the files
        self._wanted_version: str | None = None  # that a coordinator has named, until the next successful fetch
        self._due = asyncio.Event()
        self._fetching = asyncio.Lock()
        self._backoff = Backoff(first_seconds=0.5, longest_seconds=60)
        self._retry_at = -math.inf
        if not self._files:
            self._fetch_problem = NO_SETTINGS_FILE
            return
        self.secrets = self._files.load_keyring(DaemonSecrets) or self.secrets
        try:
            self.key = self._files.daemon_key()
        except OSError as error:
            self._fetch_problem = f"it cannot keep a key in {self._files.daemon_key_file}: {describe(error)}"

    @property
    def token(self) -> str:
        return self.secrets.tokens[0]

    @property
    def own_token(self) -> str:
        """With which it asks for its secrets."""
        return DAEMON_TOKEN_PREFIX + (self.key.public if self.key else "")

    def is_evicted(self, url: str) -> bool:
        return url in self.secrets.evicted_urls

    def report(self) -> SecretsReport:
        certificate = self._certificate
        problem = self._certificate_problem or self._fetch_problem
        return SecretsReport(
            public_key=self.key.public if self.key else None,
            version=self.secrets.version,
            certificate_expires=certificate.expires if certificate else None,
            renews_certificate=bool(certificate and certificate.is_renewable and self.key),
            problem=problem and problem[:_PROBLEM_CHARACTERS],
        )

    def note_version(self, version: str | None) -> None:
        """A coordinator has this one. One of an older release names none."""
        if (
            version is not None
            and version not in (self.secrets.version, self._wanted_version)
            and not self._is_older(version)
        ):
            self._wanted_version = version
            self._retry_at = -math.inf
            self._backoff.reset()
            self._due.set()

    def _is_older(self, version: str) -> bool:
        return serial_in(version) < serial_in(self.secrets.version)

    async def run(self, fetch: Callable[[], Awaitable[object]]) -> None:
        """`fetch` calls the method of that name."""

        async def fetch_if_due() -> bool:
            await self._reload_certificate()
            is_expiring = self._certificate and self._certificate.is_due(time.time())
            is_due = self._wanted_version is not None or is_expiring or self._fetch_problem
            if self.key and is_due and time.monotonic() >= self._retry_at:
                self._retry_at = time.monotonic() + self._backoff.next_delay()
                await fetch()
                if self._fetch_problem:  # the first attempts follow each other closely
                    await pause(min(self._retry_at - time.monotonic(), own_certificate.CHECK_SECONDS), self._due)
                    return True
            return False

        await run_periodically("renewing the secrets", fetch_if_due, own_certificate.CHECK_SECONDS, self._due)

    async def fetch(self, coordinators: Coordinators) -> Exception | None:
        """Returns what went wrong, which `report` tells too. `coordinators` has `own_token`."""
        if not self.key:
            return None
        async with self._fetching:
            wanted_version = self._wanted_version
            await self._reload_certificate()
            certificate = self._certificate
            request = FetchSecrets(self.report(), certificate.text if certificate else None)
            try:
                await self._apply(await coordinators.call(FETCH_SECRETS, request), self.key)
            except (PlanariaError, OSError) as error:
                self._note_failure(error)
                return error
            self._fetch_problem = None
            if self._wanted_version == wanted_version:
                self._wanted_version = None
            return None

    def _note_failure(self, error: Exception) -> None:
        cause = describe(error).splitlines()[0].rstrip(".")
        if isinstance(error, OSError):
            problem = f"it cannot write {error.filename or 'its secrets'}: {cause}"
        else:
            problem = f"it cannot renew its secrets or its certificate: {cause}"
        if problem != self._fetch_problem:
            level = logging.INFO if isinstance(error, Unreachable | Denied) else logging.WARNING
            log.log(level, "the secrets or the certificate were not renewed", extra={"cause": cause})
        self._fetch_problem = problem

    async def _apply(self, response: SealedSecrets, key: DaemonKey) -> None:
        from ..protocol.security.sealing import unseal  # slow to load, and seldom needed

        fetched = unpack(unseal(key.private, response.sealed or b""), DaemonSecrets)
        if self._is_older(fetched.version):
            raise Unavailable("its coordinator has older secrets than it has")
        secrets = structs.replace(fetched, certificate=None)
        try:
            self.secrets = structs.replace(secrets, version=self.secrets.version)
            if fetched.authorities or fetched.certificate:
                await asyncio.wait_for(in_own_thread(partial(self._store_tls_files, fetched)), _DISK_SECONDS)
                await self._reload_certificate()
            if self.secrets.version != secrets.version:
                log.info("the secrets have changed", extra={"version": secrets.version})
            self.secrets = secrets
        finally:
            self.on_change()
        if fetched.certificate:
            log.info("the certificate was renewed")
        await asyncio.wait_for(in_own_thread(partial(self._store, secrets)), _DISK_SECONDS)

    def _store_tls_files(self, fetched: DaemonSecrets) -> None:
        if fetched.authorities and self._settings.ca_file:
            save_authorities(self._settings.ca_file, fetched.authorities)
        if fetched.certificate and self._settings.cert_file:
            save_certificate(self._settings.cert_file, fetched.certificate)

    def _store(self, secrets: DaemonSecrets) -> None:
        assert self._files
        if secrets.version:
            self._files.update_settings(secrets.settings)
            self._files.save_keyring(secrets)

    async def _reload_certificate(self) -> None:
        if not (self._settings.cert_file or self._settings.ca_file):
            return
        before = self._certificate
        try:
            self._certificate = await in_own_thread(partial(reload_certificate, self._settings))
        except (PlanariaError, OSError) as error:
            self._certificate_problem = (
                f"it could not start again with its present files: {describe(error).rstrip('.')}"
            )
        else:
            self._certificate_problem = None
            if before and before != self._certificate:
                self.on_new_certificate()
