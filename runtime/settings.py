"""Settings files: flat TOML, in which any field can be overridden by PLANARIA_<FIELD> in the environment."""

import codecs
import difflib
import os
import re
import threading
import tomllib
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from ..protocol.errors import BadRequest, NewerFormat, describe
from .durable import write_file

FORMAT = 1

_updating = threading.Lock()  # a daemon updates its own file from several threads


class Settings(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What every process needs in order to call others. Paths are relative to the settings file."""

    ca_file: str | None = None
    """The PEM file of the certificate authorities to trust, in place of the system's."""
    allow_plaintext: bool = False
    """Whether to allow connections without TLS to or from addresses other than loopback."""


class DaemonSettings(Settings, frozen=True, kw_only=True):
    """What every daemon needs in order to serve others."""

    listen: str = "127.0.0.1:0"
    """The address to listen on, as `HOST:PORT`, where port 0 picks a free port."""
    advertise: str | None = None
    """The URL at which others reach the daemon, if that differs from `listen`."""
    cert_file: str | None = None
    """The PEM file of the daemon's certificate, without which it serves plain HTTP."""
    key_file: str | None = None
    """The PEM file of the certificate's private key, unless `cert_file` holds that too."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe level that is logged: `debug`, `info`, `warning` or `error`."""


S = TypeVar("S", bound=Settings)


def home() -> Path:
    return Path(os.environ.get("PLANARIA_HOME") or "~/.planaria").expanduser().absolute()


def decode_text(data: bytes) -> str:
    """Text as editors and shells save it, with plain line ends."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")


def _paste_advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Advice on characters that come along when settings are pasted from a page or a chat, and are hard to see."""
    location = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(location[1]) - 1] if location else ""
    advice_by_text = {
        "```": " Remove the lines of backticks.",
        "\u00a0": " That line has a no-break space; type a plain one.",
        "\u201c": " That line has curly quotes; type straight ones.",
    }
    return next((advice for pasted, advice in advice_by_text.items() if pasted in line), "")


def _read_text(path: Path) -> str:
    try:
        return decode_text(path.read_bytes())
    except OSError as error:
        raise BadRequest(f"The settings file {path} cannot be read: {describe(error)}.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadRequest(f"The settings file {path} is not Unicode text, at line {line}. Save it as UTF-8.") from None


def _parse(path: Path, text: str) -> dict[str, object]:
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise BadRequest(f"The settings file {path} is not valid TOML: {error}.{_paste_advice(text, error)}") from None
    if str(values.pop("format", FORMAT)) != str(FORMAT):
        raise NewerFormat(f"The settings file {path} has a format that this release does not know. Upgrade Planaria.")
    return values


def read_values(path: Path) -> dict[str, object]:
    return _parse(path, _read_text(path))


def load_settings(kind: type[S], path: Path | None, **overrides: object) -> S:
    """The file's values, overridden by the environment's, and those by the `overrides` that are not None."""
    values = _values_from_file(kind, path) if path else {}
    values.update(_values_from_environment(kind))
    values.update({name: value for name, value in overrides.items() if value is not None})
    try:
        return msgspec.convert(values, kind, strict=False)
    except msgspec.ValidationError as error:
        raise BadRequest(f"The settings in {path or 'the environment'} are not usable: {error}.") from None


def _values_from_file(kind: type[Settings], path: Path) -> dict[str, object]:
    values = read_values(path)
    for name, value in values.items():
        if name.endswith(("_file", "_dir")) and isinstance(value, str):
            if not value.strip():
                raise BadRequest(f"In {path}, {name} is empty. Give a path, or remove the line.")
            values[name] = str(path.absolute().parent / Path(value).expanduser())
    known = kind.__struct_fields__
    for name in values:
        if name not in known:
            likely = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {likely[0]}?" if likely else f"The settings are {', '.join(sorted(known))}."
            raise BadRequest(f"{path} has an unknown setting, {name}. {advice}")
    return values


def _values_from_environment(kind: type[Settings]) -> dict[str, object]:
    values: dict[str, object] = {}
    for name in kind.__struct_fields__:
        if text := os.environ.get(f"PLANARIA_{name.upper()}"):
            is_list = typing.get_origin(typing.get_type_hints(kind)[name]) is tuple
            values[name] = [item.strip() for item in text.split(",")] if is_list else text
    return values


def save_values(path: Path, values: Mapping[str, object]) -> None:
    """Write a whole new file, leaving out the values that are None. For a user's file, use `update_values`."""
    _write_edited(path, f"format = {FORMAT}\n", values)


def update_values(path: Path, changes: Mapping[str, object]) -> None:
    """Set some fields, or with None remove them. The rest stays as the user wrote it, and so does every comment.

    The file is saved as UTF-8 with LF line ends. If the change cannot be made, the file is left as it was.
    """
    with _updating:
        if not path.exists():
            save_values(path, changes)
            return
        text = _read_text(path)
        _parse(path, text)  # refuses a file that is malformed, or from a later release
        _write_edited(path, text, changes)


def _write_edited(path: Path, text: str, changes: Mapping[str, object]) -> None:
    from .toml_editor import EditError, edit_toml

    try:
        edited = edit_toml(text, changes)
    except EditError as error:
        raise BadRequest(
            f"The settings file {path} was not changed, because {error}. Correct that, and try again."
        ) from None
    write_file(path, edited.encode())
