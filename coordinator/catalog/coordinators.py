"""The coordinators that share the catalog, so that a client or a node that knows one can learn of the others.

Release 0.1.0 rewrites the list and drops any field that it does not know, so the releases are a record of their own.
A release counts only if it was written together with its coordinator's latest entry in the list. So a coordinator that
has gone back to 0.1.0 loses its features as soon as it starts.
"""

from msgspec import Struct, field

from ...protocol.messages.release_api import Release
from . import state_records
from .transaction import Snapshot, Transaction

_STATE = "coordinators"
_RELEASES_STATE = "coordinator releases"
_EXPIRY_SECONDS = 7 * 86_400


class _StoredCoordinators(Struct):
    """A stored format."""

    registered_at: dict[str, float] = field(default_factory=dict, name="seen")  # by URL, the latest Unix time


class Registration(Struct, frozen=True):
    """A stored format."""

    registered_at: float
    release: Release = Release()
    standby: bool = False  # it never has the catalog
    round_trip_seconds: float | None = None  # to a catalog that is shared


class _StoredReleases(Struct):
    """A stored format."""

    by_url: dict[str, Registration] = field(default_factory=dict)


def register(txn: Transaction, url: str, registration: Registration, *, alone: bool = False) -> None:
    """Also drops those that have not registered for a long time, and with `alone` all others but the standbys."""
    now = registration.registered_at
    kept = {
        known_url: known
        for known_url, known in registrations(txn).items()
        if now - known.registered_at < _EXPIRY_SECONDS and (known.standby or not alone)
    }
    _save(txn, kept | {url: registration})


def forget(txn: Transaction, url: str) -> None:
    _save(txn, {known_url: known for known_url, known in registrations(txn).items() if known_url != url})


def registrations(snapshot: Snapshot) -> dict[str, Registration]:
    """By URL, with the standbys last."""
    releases = state_records.load(snapshot, _RELEASES_STATE, _StoredReleases).by_url
    found = {}
    for url, registered_at in state_records.load(snapshot, _STATE, _StoredCoordinators).registered_at.items():
        is_current = url in releases and releases[url].registered_at == registered_at
        found[url] = releases[url] if is_current else Registration(registered_at)
    return {url: found[url] for url in sorted(found, key=lambda url: found[url].standby)}


def urls(snapshot: Snapshot) -> list[str]:
    return list(registrations(snapshot))


def _save(txn: Transaction, by_url: dict[str, Registration]) -> None:
    state_records.save(txn, _STATE, _StoredCoordinators({url: each.registered_at for url, each in by_url.items()}))
    state_records.save(txn, _RELEASES_STATE, _StoredReleases(by_url))
