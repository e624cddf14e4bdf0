"""Durations as people type them: 90, 30s, 10m, "10 minutes" or 1h30m."""

import re

from ..protocol import limits
from ..protocol.errors import BadRequest

_UNITS = (
    (0.001, ("ms",)),
    (1, ("s", "sec", "secs", "second", "seconds")),
    (60, ("m", "min", "mins", "minute", "minutes")),
    (3600, ("h", "hr", "hrs", "hour", "hours")),
    (86_400, ("d", "day", "days")),
)
_SECONDS_BY_UNIT = {name: seconds for seconds, names in _UNITS for name in names}
_NUMBER = r"[0-9]{1,12}(?:\.[0-9]{1,9})?"
_TERM = rf"({_NUMBER})\s*([a-z]+)\s*"


def parse_duration(text: str) -> float:
    """In seconds, which is also the unit of a bare number."""
    typed = text.strip().lower()
    if re.fullmatch(_NUMBER, typed):
        typed += "s"
    terms = re.findall(_TERM, typed) if re.fullmatch(f"(?:{_TERM})+", typed) else []
    if not terms or any(unit not in _SECONDS_BY_UNIT for _, unit in terms):
        raise BadRequest(f"{text[:80]!a} is not a duration. Write 30s, 10m, 2h or 1h30m; 0 means not to wait.")
    seconds = sum(float(number) * _SECONDS_BY_UNIT[unit] for number, unit in terms)
    if seconds > limits.RETRY_SECONDS:
        raise BadRequest(f"{text[:80]!a} is too long. The limit is {limits.RETRY_SECONDS // 86_400} days.")
    return seconds
