"""Files that people type: recipes and suites, however they were saved."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_TEXT_BYTES

OFFICE_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf"
TOML_SLIPS = {
    r'"[^"]*\\': "put text with backslashes, such as a Windows path, in single quotes",
    "[\u2018-\u201e]": "use straight quotes",
    r"=\s*[+-]?\d+,\d": "write decimals with a point",
    r"=\s*(True|TRUE|False|FALSE)": "write true and false in lower case",
}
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
    if raw.startswith(OFFICE_MAGIC):
        raise InputError(f"{path} is a workbook or a document; save it as CSV or plain text")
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
