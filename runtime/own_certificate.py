"""A daemon's own certificate, as it lies on the disk. It may be replaced at any time, by the daemon or by others."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..protocol.security import tls
from .settings import DaemonSettings

T = TypeVar("T")

CHECK_SECONDS = 5
RENEW_BEFORE_SECONDS = 365 * 86_400


@dataclass(frozen=True)
class OwnCertificate:
    text: str  # in PEM, without the rest of its file
    expires: int  # in seconds since 1970
    is_renewable: bool  # it names a Planaria CA as its issuer

    def is_due(self, now: float) -> bool:
        return self.is_renewable and self.expires - now < RENEW_BEFORE_SECONDS


def reload_certificate(settings: DaemonSettings) -> OwnCertificate | None:
    """Have new connections use the files as they are now. If those are unusable, it raises, and the old ones stay."""
    tls.reload_changed_files()
    if not settings.cert_file:
        return None
    from ..protocol.security import certificates  # slow to load, and needed only with TLS

    text = "".join(certificates.split(Path(settings.cert_file).read_text(errors="replace"))[:1])
    return OwnCertificate(text, certificates.expiry(text), certificates.is_from_planaria(text))


async def in_own_thread(work: Callable[[], T]) -> T:
    """Unlike with `asyncio.to_thread`, a disk that hangs does not keep the process from exiting."""
    result: Future[T] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

    threading.Thread(target=run, name="secret-files", daemon=True).start()
    return await asyncio.wrap_future(result)
