"""Says that a command's answer comes from an offline read."""

from . import output

_notes: set[str] = set()


def note(message: str) -> None:
    """Once, however many calls the command makes."""
    if message not in _notes:
        _notes.add(message)
        output.note(message)


def is_stale() -> bool:
    return bool(_notes)


def json_fields() -> dict[str, object]:
    return {"stale": True} if is_stale() else {}
