"""A table of numbers, as typed, as a spreadsheet saves it, or as NumPy or MATLAB prints it."""

import csv
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.text import read_text
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_TEXT_BYTES, check_count

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
# A number, or what stands where one failed. Neither is passed over as a header.
VALUE = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|#\S+|\.?\d\S*|\W*)", re.IGNORECASE)
COMMENT = r"(?:%|#(?!N/A|NV\b|[A-Z/0]+[!?])).*"
# What is written around numbers, and what takes its place.
DRESSING = {
    "\N{MINUS SIGN}": "-",
    "\N{NO-BREAK SPACE}": " ",
    rf"(?<=\S)[ \t]+{COMMENT}": "",
    r"(?i)(?<=[\d.]) ?(°|º|\ufffd|deg(rees?)?\b|grad\b)": "",
    r"np\.\w+\(([^()]*)\)": r"\1",
    r'"([+-]?\d+),(\d+([eE][+-]?\d+)?)"': r"\1.\2",  # in quotes a comma is a decimal mark
    r"\n\n *Columns? \d+( (through|and) \d+)?:?\n\n": " ",  # MATLAB wraps a long row
    # The name before a file's only row.
    r"(?i)\A(?!nan|inf|n/?a\b|null|none)[^\W\d][^\d\n\[]*[:=,;\t] *(?=[+-]?\d[^a-z\n]*\n*\Z)": "",
}
PRINTED_ARRAY = re.compile(
    r"^(?:[\w .]+[=(])* *\[([\s\[]*[+-]?[\d.](?s:.*))\]'?(?:,\s*\w+=[\w.]+)*[); ]*$", re.MULTILINE
)
SEPARATOR = re.compile(r"\s*[,;]\s*| *\t *| +")
# The name of a column that numbers the rows. pandas and R leave it empty.
INDEX_NAME = re.compile(
    r"\W*((index|id|i|n|no|nr|number|view|proj\w*|frame|image)(\W+|_|$))*", re.I
)


@dataclass(frozen=True)
class Table:
    """Finite `values` of (rows, columns). Text also has its `cells`, from `line` on."""

    values: np.ndarray
    cells: tuple[str, ...] = ()
    header: str = ""
    line: int = 1


def read_table(path: Path) -> Table:
    """Text below any header, less a column that numbers the rows; or a `.npy` file."""
    if is_npy(path):
        return _read_npy(path)
    header, lines = _header_and_body(path)
    first = min(lines)
    if _has_decimal_commas(header, list(lines.values()), f"line {first} of {path}"):
        lines = {n: re.sub(r"(?<=\d),(?=\d)", ".", line) for n, line in lines.items()}
    with reading(path, "a table of numbers"):
        plain = (SEPARATOR.sub(",", line.strip(" ")) for line in lines.values())
        rows = dict(zip(lines, csv.reader(plain, quoting=csv.QUOTE_NONE), strict=True))
    grid = _without_padding(rows, path)
    columns = list(zip(*grid.values(), strict=True))
    # A header may name a last column that has lost all its values.
    has_more = columns[1:] or len(_names(header)) > len(rows[first])
    if has_more and _names_index(header) and _counts(columns[0]):
        grid = {number: row[1:] or ("",) for number, row in grid.items()}
    for number, row in grid.items():
        for cell in row:
            if not NUMBER.fullmatch(cell) or np.isinf(float(cell)):
                fault = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
                raise InputError(
                    f"line {number} of {path}: {fault}; below any header, "
                    "give numbers alone, equally many on each line and with no count of them"
                )
    cells = tuple(cell for row in grid.values() for cell in row)
    return Table(np.array(cells, float).reshape(len(grid), -1), cells, header, first)


def is_npy(path: Path) -> bool:
    magic = np.lib.format.MAGIC_PREFIX
    with reading(path, "a readable file"), path.open("rb") as file:
        return path.suffix.lower() == ".npy" or file.read(len(magic)) == magic


def _read_npy(path: Path) -> Table:
    with reading(path, "a NumPy array"):
        array = np.lib.format.open_memmap(path, mode="r")  # allocates nothing that it claims
    check_count(array.size, MAX_TEXT_BYTES, f"values in {path}")
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{path} holds a value that is not finite or not real; save it again")
    return Table(np.array(array, float).reshape(len(np.atleast_1d(array)), -1))


def _header_and_body(path: Path) -> tuple[str, dict[int, str]]:
    """The last line of the header, and the lines of values by their numbers."""
    # Only a header or a degree sign can be text that is not Unicode.
    text = read_text(path, errors="replace")
    for pattern, plain in DRESSING.items():
        text = re.sub(pattern, plain, text)
    lines = PRINTED_ARRAY.sub(_unwrapped, text).split("\n")
    is_comment = [bool(re.match(rf"\s*{COMMENT}", line)) for line in lines]
    header = ""
    for start, line in enumerate(lines):
        below = "".join(lines[start + 1 : start + 2])
        # Two quotes are an empty cell, which is a lost value only just above the others.
        if not line.strip(",; \t" if NUMBER.match(below) else ',; \t"'):
            continue
        words = [word.strip("\"'") for word in SEPARATOR.split(line.strip(" "))]
        is_pandas = not words[0] and _counts(words[1:]) and below.startswith("0")
        is_data = all(map(VALUE.fullmatch, words)) or all(map(NUMBER.fullmatch, words[:2]))
        if is_data and not (is_comment[start] or is_pandas):
            body = {n + 1: lines[n] for n in range(start, len(lines)) if not is_comment[n]}
            last = max(number for number, line in body.items() if line.strip(",; \t"))
            return header, {n: line.rstrip(",; \t") for n, line in body.items() if n <= last}
        header = line
    raise InputError(f"{path} holds no line of numbers alone; put any words in a header above them")


def _unwrapped(array: re.Match[str]) -> str:
    """The numbers of a printed array, on one line unless it has rows."""
    inner = re.sub(rf"(?m)^\s*{COMMENT}", "", array[1])
    if "[" in inner:
        return re.sub(r"[\[\]]", "", inner)
    return inner.replace("\n", " ") + "\n" * inner.count("\n")


def _without_padding(rows: dict[int, list[str]], path: Path) -> dict[int, tuple[str, ...]]:
    """A spreadsheet pads with empty columns and rows. In one column, an empty row is a loss."""
    check_count(len(rows) * max(map(len, rows.values())), MAX_TEXT_BYTES, f"cells in {path}")
    cells = ([cell.strip("\"'") for cell in row] for row in rows.values())
    columns = list(zip_longest(*cells, fillvalue=""))
    if len(rows) > 1:
        columns = [column for column in columns if any(column)] or columns
    grid = dict(zip(rows, zip(*columns, strict=True), strict=True))
    filled = [any(row) for row in grid.values()]
    is_double_spaced = len(filled) > 3 and not any(filled[1::2]) and all(filled[::2])
    if is_double_spaced or (len(columns) > 1 and any(filled)):
        return {number: row for number, row in grid.items() if any(row)}
    return grid


def _names(header: str) -> list[str]:
    return re.split(r"[,;\t]", header.rstrip(",;\t"))


def _names_index(header: str) -> bool:
    names = _names(header) if len(_names(header)) > 1 else header.lstrip("#% ").split()
    return len(names) > 1 and bool(INDEX_NAME.fullmatch(next(filter(None, names[:-1]), "")))


def _counts(cells: tuple[str, ...] | list[str]) -> bool:
    return any(list(cells) == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _has_decimal_commas(header: str, lines: list[str], where: str) -> bool:
    """Decided for the whole file, since `22,5` alone could be one value or two."""
    text = "\n".join(lines)
    words = [word for raw in re.split(r"[;\s]+", text) if (word := raw.strip("\"',"))]
    pairs = [word.split(",") for word in words if DECIMAL_COMMA.fullmatch(word)]
    has_columns = "," in header.rstrip(",") and not re.search(r"\d[;\t]+[+-]?\d", text)
    if not pairs or len(words) == 1 or (has_columns and _names_index(header)):
        return False
    if len(pairs) < len(words):
        # Some values have no such comma, so it cannot part two columns.
        doubtful = any("." in word or word.count(",") > 1 for word in words)
        doubtful |= bool(re.search(r"\d, +[+-]?\d", text))
    else:
        wholes, fractions = zip(*pairs, strict=True)
        rising = len(set(fractions)) == len(fractions) and not re.search(r",0\d", text)
        doubtful = len(lines) > 1 and (has_columns or (_counts(wholes) and rising))
    if doubtful:
        raise InputError(
            f"from {where} on, {','.join(pairs[0])!r} could be one value or two; "
            "write decimals with a point, and leave out other columns"
        )
    return True
