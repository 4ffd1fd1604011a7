"""Where rays cross an image: a steep ray crosses every row, and a flat one every column."""

from typing import NamedTuple

import numpy as np

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid


class Crossings(NamedTuple):
    """Each of (views, detectors). A ray crosses line k at pixel `first + slope * k`, is within
    reach of the image from line `start` to before `stop`, and goes `step_mm` from line to line."""

    is_flat: np.ndarray
    first: np.ndarray
    slope: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    step_mm: np.ndarray


def lines_about(grid: ImageGrid, geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The geometry's `lines`, with their distances from the grid's middle."""
    (angle, distance), (x_mm, y_mm) = geometry.lines(), grid.center_mm
    return angle, distance - x_mm * np.cos(angle) - y_mm * np.sin(
        angle
    ) if x_mm or y_mm else distance


def trace(grid: ImageGrid, geometry: ScanGeometry) -> Crossings:
    angle, distance = lines_about(grid, geometry)
    # In pixels from the centre, a ray is per_column * column + per_row * row = distance.
    per_column = np.cos(angle) * grid.column_spacing_mm
    per_row = -np.sin(angle) * grid.row_spacing_mm
    is_flat = np.abs(per_row) > np.abs(per_column)
    lines, width = np.where(is_flat, *grid.shape[::-1]), np.where(is_flat, *grid.shape)
    solved = np.where(is_flat, per_row, per_column)
    slope = -np.where(is_flat, per_column, per_row) / solved
    first = distance / solved + (width - 1) / 2 - slope * (lines - 1) / 2
    ends = np.array([-1 - first, width - first]) / np.where(slope == 0, 1e-30, slope)
    start, stop = np.ceil([ends.min(axis=0), ends.max(axis=0)]).clip(0, lines)
    step_mm = grid.pixel_size_mm**2 / np.abs(solved)
    return Crossings(is_flat, first * (start < stop), slope, start, stop, step_mm)


class Depths(NamedTuple):
    """A cone's rays in bins of depth.

    A ray enters bin b at line `entry + b * lines_a_bin`, and is `length_mm` long as seen along z.
    Each of those is (views, detectors), and the rest are (views,). In the middle of bin b, the rays
    of row r are `share + b * share_a_bin` of the way to the detector, over which they rise by
    `rise + r * rise_a_row` from the `source`. Heights count slices.
    """

    entry: np.ndarray
    lines_a_bin: np.ndarray
    length_mm: np.ndarray
    share: np.ndarray
    share_a_bin: np.ndarray
    source: np.ndarray
    rise: np.ndarray
    rise_a_row: np.ndarray


def bin_by_depth(volume: VolumeGrid, geometry: ScanGeometry, rays: Crossings, bins: int) -> Depths:
    """The bins of a view divide evenly the depths at which any of its rays meets the image."""
    assert geometry.cone is not None
    grid, (to_axis, length), angle = volume.plane, geometry.lengths_mm(), geometry.lines()[0]
    x_mm, y_mm = grid.center_mm
    to_middle = to_axis + y_mm * np.cos(angle) - x_mm * np.sin(angle) if x_mm or y_mm else to_axis
    per_row = -np.cos(angle) * grid.row_spacing_mm / length
    per_column = -np.sin(angle) * grid.column_spacing_mm / length
    corner = to_middle / length - (per_row * (grid.rows - 1) + per_column * (grid.columns - 1)) / 2
    per_pixel = np.where(rays.is_flat, per_row, per_column)
    per_line = np.where(rays.is_flat, per_column, per_row) + rays.slope * per_pixel
    first = corner + rays.first * per_pixel
    ends = first + per_line * np.array([rays.start - 0.5, rays.stop - 0.5])
    meets = rays.start < rays.stop
    meets |= ~meets.any(axis=1, keepdims=True)
    near = ends.min(axis=(0, 2), where=meets, initial=np.inf)
    width = (ends.max(axis=(0, 2), where=meets, initial=-np.inf) - near) / bins
    source, rows = geometry.heights_mm()
    return Depths(
        (near[:, None] - first) / per_line,
        width[:, None] / per_line,
        length,
        near + width / 2,
        width,
        volume.index_at(source),
        (rows[0] - source) / volume.slice_spacing_mm,
        np.full(geometry.views, geometry.cone.row_spacing_mm / volume.slice_spacing_mm),
    )
