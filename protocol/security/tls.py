"""TLS contexts, and the rule that only loopback may go without."""

import ipaddress
import os
import ssl
import weakref
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Self
from urllib.parse import urlsplit

from ..errors import BadRequest, describe


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_privacy(what: str, host: str, encrypted: bool, waived: bool) -> None:
    """Refuse a connection off loopback that has no TLS, unless the user has waived that with allow_plaintext."""
    if not (encrypted or waived or is_loopback(host)):
        raise BadRequest(
            f"{what} is off loopback and has no TLS, so credentials and data would travel in the clear. "
            "Set up TLS, or set allow_plaintext = true if the network is private."
        )


def require_private_url(url: str, waived: bool) -> None:
    """Check a coordinator's URL, as a user wrote it."""
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
    except ValueError:
        is_valid = False
    if not is_valid:
        raise BadRequest(f"{url[:80]!a} is not a coordinator's URL. Write https://HOST:PORT.")
    require_privacy(url, parts.hostname or "", encrypted=parts.scheme == "https", waived=waived)


class _Reloadable(ssl.SSLContext):
    """Makes each connection with a context that `reload` may replace. OpenSSL cannot take a CA out of one again."""

    def begin(self, load: Callable[[], ssl.SSLContext], paths: Iterable[str | None]) -> Self:
        self._load = load
        self._paths = [path for path in paths if path]
        self._signatures = self._file_signatures()
        self._current = load()
        self.reloaded: ssl.SSLContext | None = None  # the current one, unless that is the first
        _reloadable.append(weakref.ref(self, _reloadable.remove))
        return self

    def reload(self) -> None:
        signatures = self._file_signatures()
        if signatures != self._signatures:
            self._current = self._load()
            self.reloaded = self._current
            self._signatures = signatures

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self._current.wrap_bio(*arguments, **options)

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        return self._current.wrap_socket(*arguments, **options)

    def _file_signatures(self) -> list[tuple[int, int, int]] | None:
        try:
            return [(found.st_ino, found.st_mtime_ns, found.st_size) for found in map(os.stat, self._paths)]
        except OSError:
            return None


_reloadable: list[weakref.ref[_Reloadable]] = []


def reload_changed_files(*contexts: ssl.SSLContext) -> None:
    """For these contexts, or else for all. It blocks. One whose files are unusable stays, and that is raised."""
    errors = []
    for context in contexts or [reference() for reference in _reloadable.copy()]:
        try:
            if isinstance(context, _Reloadable):
                context.reload()
        except BadRequest as error:
            errors.append(error)
    if errors:
        raise errors[0]


def reloaded(context: ssl.SSLContext | None) -> ssl.SSLContext | None:
    """An object that differs after each reload of the context. None before the first."""
    return context.reloaded if isinstance(context, _Reloadable) else None


@cache
def client_context(ca_file: str | None) -> ssl.SSLContext:
    def load() -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise BadRequest(
                f"The CA certificate {ca_file} cannot be used: {describe(error)}. Check ca_file."
            ) from None

    return _Reloadable(ssl.PROTOCOL_TLS_CLIENT).begin(load, [ca_file])


def server_context(cert_file: str, key_file: str | None) -> ssl.SSLContext:
    def load() -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(cert_file, key_file)
        except OSError as error:
            raise BadRequest(
                f"The certificate {cert_file} cannot be used: {describe(error)}. Check cert_file and key_file."
            ) from None
        return context

    return _Reloadable(ssl.PROTOCOL_TLS_SERVER).begin(load, [cert_file, key_file])
