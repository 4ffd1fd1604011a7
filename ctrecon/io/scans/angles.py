"""A list of angles, as typed, as a spreadsheet saves it, or as NumPy prints or saves it."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.text import read_text
from ctrecon.io.files.versions import reading
from ctrecon.support.limits import MAX_VIEWS, check_count
from ctrecon.support.notes import notes

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
# What stands where a number failed. It must not be passed over as a header.
FAILED_NUMBER = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|#\S+|[.,]?\d\S*)?", re.IGNORECASE)
COMMENT = re.compile(r"(^|\s)#(?!N/A|NV\b|[A-Z/0]+[!?]).*")
DEGREES = re.compile(r"(?<=[\d.]) ?(°|º|\ufffd|deg(rees?)?\b|grad\b)", re.IGNORECASE)
PRINTED_ARRAY = re.compile(
    r"^(?:[\w .]+[=(])* *\[([\s\[]*[+-]?[\d.](?s:.*))\](?:,\s*\w+=[\w.]+)*[); ]*$", re.MULTILINE
)
PRINTED_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
# The header of numbered rows: pandas and R leave the first name out.
NUMBERED = re.compile(r'"?(|index|i|n|no\.?|nr\.?|view|projection|frame)"?[,;\t]+[^,;\t]+', re.I)


class Line(NamedTuple):
    number: int
    text: str


def read_angles(path: Path) -> list[float]:
    """One column or one row of numbers, below any header; or a `.npy` file."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    header, lines = _header_and_body(path)
    rows = _rows(header, lines, path)
    for line, cells in zip(lines, rows, strict=True):
        for cell in cells:
            if not NUMBER.fullmatch(cell):
                raise InputError(
                    f"line {line.number} of {path}: {cell!r} is not a number of degrees; "
                    "the file must hold the angles alone, below any header"
                )
    cells = [cell for row in rows for cell in row]
    _question_first(cells, header, f"line {lines[0].number} of {path}", len(rows[0]) == 1)
    for line, row in zip(lines, rows, strict=True):
        if len(rows) > 1 and len(row) > 1:
            raise InputError(
                f"line {line.number} of {path} holds {len(row)} values; give one column or one "
                "row of angles, with a point for decimals"
            )
    return [float(cell) for cell in cells]


def _read_npy(path: Path) -> list[float]:
    with reading(path, "a NumPy array"):
        array = np.lib.format.open_memmap(path, mode="r")  # allocates nothing that it claims
    check_count(array.size, MAX_VIEWS, f"angles in {path}")
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1 or not np.isfinite(array).all():
        raise InputError(f"{path} must hold one row of finite angles; its shape is {array.shape}")
    return array.astype(float).ravel().tolist()


def _header_and_body(path: Path) -> tuple[str, list[Line]]:
    """The last line of the header, and the lines of angles."""
    # Only a header or a degree sign can be text that is not UTF-8.
    text = read_text(path, errors="replace").replace("\N{MINUS SIGN}", "-")
    text = "\n".join(DEGREES.sub("", COMMENT.sub("", line)) for line in text.splitlines())
    text = PRINTED_ARRAY.sub(_unwrapped, PRINTED_SCALAR.sub(r"\1", text))
    lines = [Line(n, line) for n, line in enumerate(text.splitlines(), 1) if _words(line)]
    header = ""
    for index, line in enumerate(lines):
        cells = [cell.strip("\"'") for word in _words(line.text) for cell in word.split(",")]
        is_data = NUMBER.fullmatch(cells[0]) or all(map(FAILED_NUMBER.fullmatch, cells))
        if is_data and not _numbers_rows(line.text, lines[index + 1 :]):
            return header, lines[index:]
        header = line.text
    raise InputError(f"{path} holds no angles; give one number of degrees a line")


def _unwrapped(array: re.Match[str]) -> str:
    """The numbers of a printed array, on one line unless it has rows."""
    inner = array[1]
    if "[" in inner:
        return re.sub(r"[\[\]]", "", inner)
    return inner.replace("\n", " ") + "\n" * inner.count("\n")


def _words(line: str) -> list[str]:
    # In quotes a comma is a decimal mark, whatever separates the cells.
    line = re.sub(r'"([+-]?\d+),(\d+([eE][+-]?\d+)?)"', r"\1.\2", line)
    return [word for raw in re.split(r"[;\s]+", line) if (word := raw.strip("\"',"))]


def _numbers_rows(header: str, lines: list[Line]) -> bool:
    """Whether `header` says that the first of two columns numbers the rows, and it does."""
    if not (lines and NUMBERED.fullmatch(header)):
        return False
    pairs = [re.split(r"[,;\t]", line.text, maxsplit=1) for line in lines]
    return all(len(pair) == 2 for pair in pairs) and _counts([a.strip('" ') for a, _ in pairs])


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _rows(header: str, lines: list[Line], path: Path) -> list[list[str]]:
    texts = [line.text for line in lines]
    if _numbers_rows(header, lines):
        header, texts = "", [re.split(r"[,;\t]", text, maxsplit=1)[1] for text in texts]
    rows = [_words(text) for text in texts]
    if _has_decimal_commas(header, texts, f"line {lines[0].number} of {path}"):
        return [[word.replace(",", ".") for word in row] for row in rows]
    return [[cell.strip("\"'") for word in row for cell in word.split(",")] for row in rows]


def _has_decimal_commas(header: str, texts: list[str], where: str) -> bool:
    """Decided for the whole file, since `22,5` alone could be one angle or two."""
    words = [word for text in texts for word in _words(text)]
    pairs = [word.split(",") for word in words if DECIMAL_COMMA.fullmatch(word)]
    if not pairs or len(words) == 1:
        return False
    if len(pairs) < len(words):
        # Some values have no such comma, so it cannot part two columns.
        doubtful = any("." in word or word.count(",") > 1 for word in words)
        doubtful |= any(re.search(r"\d, +[+-]?\d", text) for text in texts)
    else:
        wholes, fractions = map(list, zip(*pairs, strict=True))
        rising = len(set(fractions)) == len(fractions) and not re.search(r",0\d", " ".join(words))
        columns = re.search(r"\S,\S", header) or (_counts(wholes) and rising)
        doubtful = len(texts) > 1 and bool(columns)
    if doubtful:
        raise InputError(
            f"from {where} on, {','.join(pairs[0])!r} could be one angle or two values; "
            "give one column or one row of angles, with a point for decimals"
        )
    return True


def _question_first(cells: list[str], header: str, where: str, alone: bool) -> None:
    """The first number may be a count or pandas' column name; a header may hold an angle."""
    first, values = cells[0], np.array(cells, float)
    if len(values) < 4:
        return
    steps = np.diff(values)
    labelled = re.search(rf"[:=\s]({NUMBER.pattern})\s*$", header)
    if labelled and np.allclose(steps, values[0] - float(labelled[1]), rtol=0.01):
        raise InputError(
            f"the {labelled[1]} above {where} may be the first angle; "
            "put it on a line of its own, or remove it"
        )
    continues = np.isclose(steps[0], steps[1], rtol=0.01)
    is_count = first == str(len(steps)) and not continues
    # Columns of pandas, which names the first 0, are also told by `45.0` beside a bare `0`.
    named = first == "0" and alone and not header
    ordered = abs(np.sign(steps[1:]).sum()) == len(steps) - 1
    repeats = not steps[0] and len(set(values)) == len(steps)
    if is_count or (named and (repeats or (ordered and steps[0] * steps[1] < 0))):
        role = "the number of angles" if is_count else "a column's name, as pandas writes it"
        raise InputError(
            f"{where} starts with {first}, which may be {role}; remove it, "
            f"or write {first}.0 if it is an angle"
        )
    rest = cells[1:]
    if named and all("." in cell for cell in rest) and any(cell.endswith(".0") for cell in rest):
        notes.warning("The 0 on %s is taken as an angle; remove it if it is pandas' header", where)
