"""ASTRA's `cone_vec` table: source, detector's middle, column step and row step for each view."""

import re
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.text import read_text
from ctrecon.io.files.versions import reading
from ctrecon.io.scans.angles import COMMENT, FAILED_NUMBER, NUMBER
from ctrecon.io.scans.poses import Poses
from ctrecon.support.limits import MAX_VIEWS, check_count

COLUMNS = 12
# In three dimensions, unlike two, ASTRA's y grows with the image's row.
OUR_SIGNS = np.array([1, -1, 1])


def read_astra_poses(path: Path, detectors: int) -> Poses:
    table = _read_npy(path) if path.suffix.lower() == ".npy" else _read_table(path)
    check_count(len(table), MAX_VIEWS, f"views in {path}")
    if not np.isfinite(table).all():
        raise InputError(f"{path} holds a value that is not finite; save it again")
    source, middle, column, row = table.reshape(-1, 4, 3).swapaxes(0, 1) * OUR_SIGNS
    # A parallel3d_vec table looks the same, but has the rays' direction where the source is.
    distance, step = np.linalg.norm([source, column], axis=2)
    if np.allclose(distance, 1, atol=1e-3) or (distance < step * detectors / 8).all():
        raise InputError(
            f"{path} has its source {distance.mean():.3g} mm from the origin, so it is a parallel "
            "beam (parallel3d_vec) or is not in mm; give a cone_vec table in mm, or give "
            "parallel sinograms with --angles"
        )
    return Poses(source, middle, column, row)


def _read_npy(path: Path) -> np.ndarray:
    with reading(path, "a NumPy array"):
        array = np.lib.format.open_memmap(path, mode="r")  # allocates nothing that it claims
    if array.dtype.kind not in "iuf" or array.shape[1:] != (COLUMNS,):
        raise InputError(f"{path} has shape {array.shape}; a cone_vec table is (views, {COLUMNS})")
    return np.asarray(array, float)


def _read_table(path: Path) -> np.ndarray:
    text = read_text(path, errors="replace").replace("\N{MINUS SIGN}", "-")
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(COMMENT.sub("", line))
        are_numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells]
        # pandas names the columns 0 to 11.
        is_header = not any(map(FAILED_NUMBER.fullmatch, cells)) or cells == list(
            map(str, range(COLUMNS))
        )
        if not cells or (is_header and not rows):
            continue
        if len(cells) != COLUMNS or not all(are_numbers):
            raise InputError(
                f"line {number} of {path} holds {sum(are_numbers)} numbers in {len(cells)} "
                f"columns; a cone_vec table has {COLUMNS} numbers a view, and no index"
            )
        rows.append([float(cell) for cell in cells])
    return np.array(rows)


def _cells(line: str) -> list[str]:
    """A comma is a decimal mark in quotes, or where something else parts the cells."""
    line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "."), line)
    words = re.findall(r"[^\s;\"']+", line)
    if len(words) > 1 and not any(word.endswith(",") or word[0] == "," for word in words):
        return [word.replace(",", ".") for word in words]
    return re.findall(r"[^\s;,\"']+", line)
