"""Enrolls a gateway or a standby, so that it is given new secrets. No coordinator calls those, so they poll."""

from collections.abc import Sequence
from contextlib import suppress

from ..protocol.errors import Denied, PlanariaError
from ..protocol.messages.secrets_api import (
    ENROLL,
    FETCH_SECRETS,
    Enroll,
    FetchSecrets,
)
from ..protocol.transport.http_client import Coordinators, Http
from .backoff import Backoff
from .daemon import pause, run_all
from .secret_fetcher import SecretFetcher

_POLL_SECONDS = 5
_POLL_WHILE_CHANGING_SECONDS = 0.5


class Enrollment:
    def __init__(self, fetcher: SecretFetcher, http: Http, urls: Sequence[str]) -> None:
        http.is_evicted = fetcher.is_evicted
        self._fetcher = fetcher
        self._in_role = Coordinators(http, urls, lambda: fetcher.token, timeout_seconds=0)
        self._sources = Coordinators(http, urls, fetcher.own_token, timeout_seconds=0)

    async def run(self, url: str) -> None:
        await run_all(self._fetcher.run(self.fetch_token), self._keep_polling(url))

    async def fetch_token(self) -> str:
        await self._fetcher.fetch(self._sources)
        return self._fetcher.token

    async def _keep_polling(self, url: str) -> None:
        """The first attempts follow each other closely, since a rotation that began meanwhile would leave it out."""
        is_enrolled = False  # as far as this process knows
        backoff = Backoff(first_seconds=0.05, longest_seconds=_POLL_SECONDS, factor=1.2)
        while True:
            try:
                if not is_enrolled:
                    with suppress(Denied):  # it has missed a rotation, and can still fetch the new token
                        await self._in_role.call(ENROLL, Enroll(url, self._fetcher.report()))
                        is_enrolled = True
                await pause(await self._poll())
            except PlanariaError as error:  # a coordinator of an older release has neither route
                if isinstance(error, Denied):  # the catalog may have been lost
                    is_enrolled = False
                await pause(backoff.next_delay())

    async def _poll(self) -> float:
        """Returns how long to pause."""
        if not self._fetcher.key:
            return _POLL_SECONDS
        report = self._fetcher.report()
        response = await self._sources.call(FETCH_SECRETS, FetchSecrets(report, only_version=True))
        self._fetcher.note_version(response.version)
        is_behind = response.version != report.version and not report.problem
        return _POLL_WHILE_CHANGING_SECONDS if response.is_changing or is_behind else _POLL_SECONDS
