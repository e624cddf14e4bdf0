"""What `status` says of secrets and certificates. No I/O."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ...protocol.security.keyring import STAGES, Keyring, in_words
from ...runtime.text import format_duration, join_names, printable
from .parties import Party

# Certificates from elsewhere often last 90 days, and are replaced with 30 left.
_WARN_SECONDS = 21 * 86_400
_WARN_OF_OWN_SECONDS = 300 * 86_400  # those of the cluster's CA are due a year before they expire


def rotation_notes(keyring: Keyring, waits: Sequence[str], parties: Sequence[Party]) -> Iterator[str]:
    if keyring.stage:
        stage = f"stage {STAGES.index(keyring.stage) + 1} of {len(STAGES)}"
        yield f"A change of {in_words(keyring.changing)} is under way, at {stage}. `planaria secret rotate` follows it."
        yield from (f"The change of secrets waits for {wait}." for wait in waits)
    elif keyring.serial:
        for party in parties:
            if party.problem and party.state != "away":
                subject = party.title[0].upper() + party.title[1:] if party.role != "node" else party.title
                yield f"{subject} cannot follow a change of secrets: {printable(party.problem)}."


def certificate_notes(
    parties: Sequence[Party],
    observed_expiries: Mapping[str, float],
    broker_expiries: Mapping[str, float],
    authority_expires: float | None,
    now: float,
) -> Iterator[str]:
    """`observed_expiries` is by a node's identity, and stands in for a node that does not report."""
    expiring: dict[str, dict[str, float]] = defaultdict(dict)  # by advice, and then by title
    for party in parties:
        report = party.report
        expires = report.certificate_expires if report else observed_expiries.get(party.recipient.id)
        warn_seconds = _WARN_OF_OWN_SECONDS if not report or report.renews_certificate else _WARN_SECONDS
        if expires is not None and expires - now < warn_seconds:
            expiring[_advice_for(party)][party.title] = expires
    for url, expires in broker_expiries.items():
        if expires - now < _WARN_SECONDS:
            advice = "A broker does not renew its own. Join its machine again with a broker's token, and reload it"
            expiring[advice][f"the broker at {url}"] = expires
    for advice, by_title in expiring.items():
        yield f"The certificate of {join_names(by_title)} {_expiry(min(by_title.values()) - now)}. {advice}."
    if authority_expires is not None and authority_expires - now < _WARN_OF_OWN_SECONDS:
        yield f"The cluster's CA {_expiry(authority_expires - now)}. Run `planaria secret rotate ca`."


def _advice_for(party: Party) -> str:
    if not party.report:
        return "A daemon of an older release does not renew its own. Upgrade it, or join it again"
    if party.report.problem:
        return f"It was not renewed, since {printable(party.report.problem)}"
    if party.report.renews_certificate:
        return "It is renewed once its daemon runs, and reaches a coordinator"
    return "It is not from the cluster's CA, so replace its file. The daemon needs no restart"


def _expiry(left_seconds: float) -> str:
    return f"expires in {format_duration(left_seconds)}" if left_seconds > 0 else "has expired"
