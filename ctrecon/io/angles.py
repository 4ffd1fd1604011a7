"""A list of angles, as typed or as a spreadsheet saves it."""

import re
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.text import read_text

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
# What stands where a number failed. It must not be passed over as a header.
FAILED_NUMBER = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|#\S+|\d\S*)", re.IGNORECASE)
COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]).*")


def read_angles(path: Path) -> list[float]:
    """One column or one row of numbers, below any header."""
    # Only a header can hold text that is not UTF-8, and it is passed over.
    lines = enumerate(read_text(path, errors="replace").splitlines(), start=1)
    rows = [(number, cells) for number, line in lines if (cells := _cells(line))]
    first = next((i for i, (_, cells) in enumerate(rows) if NUMBER.fullmatch(cells[0])), len(rows))
    if first and FAILED_NUMBER.fullmatch(rows[first - 1][1][-1]):
        first -= 1
    rows = rows[first:]
    if not rows:
        raise InputError(f"{path} holds no angles; give one number of degrees a line")
    for number, cells in rows:
        for cell in cells:
            if not NUMBER.fullmatch(cell):
                raise InputError(
                    f"line {number} of {path}: {cell!r} is not a number of degrees; "
                    "the file must hold the angles alone, below any header"
                )
    for number, cells in rows:
        if len(rows) > 1 and len(cells) > 1:
            raise InputError(
                f"line {number} of {path} holds {len(cells)} values; give one column or one row "
                "of angles, with a point for decimals"
            )
    return [float(cell) for _, cells in rows for cell in cells]


def _cells(line: str) -> list[str]:
    line = COMMENT.sub("", line).replace("\N{MINUS SIGN}", "-").replace("\N{DEGREE SIGN}", "")
    line = line.strip().strip("[]")
    # Beside semicolons, tabs or quotes a comma is a decimal mark; anywhere else it separates.
    comma_is_decimal = ";" in line or "\t" in line or re.fullmatch(r'"[^"]*",*', line)
    words = [word.strip("\"',") for word in re.split(r"[;\s]+", line)]
    if comma_is_decimal:
        words = [w.replace(",", ".") if DECIMAL_COMMA.fullmatch(w) else w for w in words]
    return [cell.strip("\"'") for word in words if word for cell in word.split(",")]
