"""A list of angles in degrees: one column or one row of a table, or a row for each slice."""

from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.scans.tables import NUMBER, SEPARATOR, Table, read_table
from ctrecon.support.limits import MAX_VIEWS, check_count


def read_angles(path: Path) -> list[float]:
    return read_angle_lists(path, 1)[0]


def read_angle_lists(path: Path, slices: int) -> list[list[float]]:
    """One list, or one for each of so many slices. Two values a line are likelier one number."""
    table = read_table(path)
    rows, columns = table.values.shape
    if rows == slices > 1 and columns > 2:
        return table.values.tolist()
    if rows > 1 and columns > 1:
        raise InputError(
            f"{path} holds {columns} values on each of {rows} lines; "
            "give one column or one row of angles, or a measured scan a row for each slice, "
            "with a point for decimals"
        )
    check_count(table.values.size, MAX_VIEWS, f"angles in {path}")
    if table.cells:
        _question_header(table, f"line {table.line} of {path}")
    if len(table.cells) > 3:
        _question_first(table, f"line {table.line} of {path}")
    return [table.values.ravel().tolist()]


def _question_header(table: Table, where: str) -> None:
    """An angle with a word beside it looks like a header."""
    angles = table.values.ravel()
    steps = np.diff(angles)
    is_even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=0.01)
    for number in NUMBER.finditer(table.header):
        continues = np.isclose(angles[0] - float(number[0]), steps[:1], rtol=0.01).any()
        begins = not is_even and SEPARATOR.split(table.header.strip())[0] == number[0]
        if continues or (begins and number[0] != str(len(angles))):
            raise InputError(
                f"the {number[0]} above {where} may be the first angle; "
                "put it on a line of its own, or remove it"
            )


def _question_first(table: Table, where: str) -> None:
    """The first number may be a count, or a column's name."""
    (first, *rest), angles = table.cells, table.values.ravel()
    steps = np.diff(angles)
    is_count = first == str(len(rest)) and not np.isclose(steps[0], steps[1], rtol=0.01)
    # pandas names a column 0, and spells the angles below it as 45.0.
    is_named = first == "0" and len(table.values) > 1 and not table.header
    is_spelt_apart = all("." in cell for cell in rest) and any(c.endswith(".0") for c in rest)
    repeats = not steps[0] and len(set(angles)) == len(rest)
    breaks_order = abs(np.sign(steps[1:]).sum()) == len(rest) - 1 and steps[0] * steps[1] < 0
    if is_count or (is_named and (is_spelt_apart or repeats or breaks_order)):
        role = "the number of angles" if is_count else "a column's name, as pandas writes it"
        raise InputError(
            f"{where} starts with {first}, which may be {role}; remove it, "
            f"or write {first}.0 if it is an angle"
        )
