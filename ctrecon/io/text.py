"""Files that people type: recipes, suites and angle lists, however they were saved."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.io.versions import reading
from ctrecon.limits import MAX_TEXT_BYTES

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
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
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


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


def read_angles(path: Path) -> list[float]:
    """One column or one row of numbers, below any header, as typed or saved by a spreadsheet."""
    rows: list[tuple[int, list[str]]] = []
    # Only a header can hold text that is not UTF-8, and it is passed over.
    for number, line in enumerate(read_text(path, errors="replace").splitlines(), start=1):
        cells = _cells(line)
        if cells and (rows or NUMBER.fullmatch(cells[0])):
            rows.append((number, cells))
        elif len(cells) == 1 and cells[0][0].isdigit():
            raise InputError(f"line {number} of {path}: {cells[0]!r} is not a number of degrees")
    if not rows:
        raise InputError(f"{path} holds no angles; give one number of degrees a line")
    for number, cells in rows:
        for cell in cells:
            if not NUMBER.fullmatch(cell):
                raise InputError(f"line {number} of {path}: {cell!r} is not a number of degrees")
        if len(rows) > 1 and len(cells) > 1:
            raise InputError(
                f"line {number} of {path} holds {len(cells)} values; give one column or one row "
                "of angles, with a point for decimals"
            )
    return [float(cell) for _, cells in rows for cell in cells]


def _cells(line: str) -> list[str]:
    line = line.partition("#")[0].replace("\N{MINUS SIGN}", "-").replace("\N{DEGREE SIGN}", "")
    line = line.strip().strip("[]")
    # Beside semicolons, tabs or quotes a comma is a decimal mark; anywhere else it separates.
    comma_is_decimal = ";" in line or "\t" in line or re.fullmatch(r'"[^"]*",*', line)
    cells = [cell.strip("\"',") for cell in re.split(r"[;\s]+", line)]
    if comma_is_decimal:
        cells = [
            cell.replace(",", ".") if DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells
        ]
    return [part.strip("\"'") for cell in cells for part in cell.split(",") if part.strip("\"'")]
