"""ASTRA's `cone_vec` table: source, detector's middle, column step and row step for each view."""

from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.scans.poses import Poses
from ctrecon.io.scans.tables import read_table
from ctrecon.support.limits import MAX_VIEWS, check_count

COLUMNS = 12
# In three dimensions, unlike two, ASTRA's y grows with the image's row.
OUR_SIGNS = np.array([1, -1, 1])


def read_astra_poses(path: Path, detectors: int) -> Poses:
    table = read_table(path).values
    if table.shape[1] != COLUMNS:
        raise InputError(f"{path} has shape {table.shape}; a cone_vec table is (views, {COLUMNS})")
    if (table[0] == np.arange(COLUMNS)).all():  # pandas' names for the columns
        table = table[1:]
    check_count(len(table), MAX_VIEWS, f"views in {path}")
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
