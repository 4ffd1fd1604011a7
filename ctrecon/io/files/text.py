"""Files that people type: recipes, suites and tables, however they were saved."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_TEXT_BYTES

TOML_SLIPS = {
    r'"[^"]*\\': "put text with backslashes, such as a Windows path, in single quotes",
    "[\u2018-\u201e]": "use straight quotes",
    r"=\s*[+-]?\d+,\d": "write decimals with a point",
    r"=\s*(True|TRUE|False|FALSE)": "write true and false in lower case",
}


def read_text(path: Path, *, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32, with plain line ends. A legacy code page is never guessed."""
    with reading(path, "a text file"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, too large for its kind")
        raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw), errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} of {path} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not plain text; save it as CSV or as UTF-8 text")
    return unicodedata.normalize("NFC", "\n".join(text.rstrip("\x1a").splitlines()))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        cures = [cure for slip, cure in TOML_SLIPS.items() if re.search(slip, line)]
        raise InputError("; ".join([f"{path} is not valid TOML: {error}", *cures])) from None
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
