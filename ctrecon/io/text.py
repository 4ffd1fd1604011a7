"""Files that people type: recipes and suites, however they were saved."""

import codecs
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.versions import reading
from ctrecon.limits import MAX_TEXT_BYTES

MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, *, errors: str = "strict") -> str:
    """The file as its byte-order mark says, or else as UTF-8, with plain line ends."""
    with reading(path, "a text file"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, too large for its kind")
        raw = path.read_bytes()
    marked = (name for mark, name in MARKED_ENCODINGS.items() if raw.startswith(mark))
    try:
        text = raw.decode(next(marked, "utf-8"), errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} of {path} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save the file as UTF-8")
    lines = text.replace("\ufeff", "").rstrip("\x1a").splitlines()
    return unicodedata.normalize("NFC", "\n".join(lines))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not values:
        raise InputError(f"{path} is empty; check that it was saved")
    return values


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """`key=value` words as a mapping. Values are TOML, and a bare word is a string."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def with_overrides(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested `values` with each dotted key of `overrides` set."""
    merged = dict(values)
    for key, value in overrides.items():
        name, dot, rest = key.partition(".")
        inner = merged.get(name, {})
        if dot and not isinstance(inner, Mapping):
            raise InputError(f"cannot set {key}: {name} is a single value")
        merged[name] = with_overrides(inner, {rest: value}) if dot else value
    return merged
