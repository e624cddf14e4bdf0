"""Durations as people type them."""

import pytest
from planaria.cli.durations import parse_duration
from planaria.protocol.errors import BadRequest


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("0", 0), ("90", 90), ("1.5s", 1.5), (" 10 Minutes ", 600), ("1h30m", 5400), ("2d", 172_800), ("500ms", 0.5)],
)
def test_what_is_read(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "-1s", "m", "1h30", "1,5h", "10 parsecs", "inf", "nan", "31d", "1s" * 9000 + "!"])
def test_what_is_refused(text):
    with pytest.raises(BadRequest):
        parse_duration(text)
