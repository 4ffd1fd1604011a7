"""Objects that are wider than the detector, or than the image that was asked for."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ctrecon.calibration import coarse
from ctrecon.calibration.lines import sampled
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.operators.cone import ConeRadon
from ctrecon.operators.filters import is_half_fan
from ctrecon.operators.joseph import JosephRadon
from ctrecon.operators.total_variation import shrink
from ctrecon.operators.transform import Radon

OUTLINE_PIXELS, OUTLINE_VIEWS, OUTLINE_STEPS = 56, 48, 400
OUTLINE_TV, OUTLINE_PUSH = 3e-4, 9e-4
# Times water: fat and muscle, with a few ribs.
OUTER_DENSITY = 1.03
# Air reads up to this line integral when the beam has drifted since the flat field.
LARGEST_DRIFT = 0.06
LEAST_CUT_SHARE = 0.01
# Sizes grow in steps, so that the blocks of a scan share a few projectors.
SIZE_STEP = 8
LARGEST_WIDENED_SIDE = 1536


def runs_off(lines: np.ndarray, ends: Sequence[int] = (0, -1)) -> np.ndarray:
    """Whether the object runs off the detector, for each row of (rows, views, detectors)."""

    def is_off(row: np.ndarray) -> bool:
        is_dark = row[:, ends] > LARGEST_DRIFT
        if is_dark.mean() <= LEAST_CUT_SHARE:  # which spares most rows the search for the object
            return False
        return (coarse.object_rays(row)[:, ends] & is_dark).mean() > LEAST_CUT_SHARE

    return np.array([is_off(row) for row in sampled(lines)])


def is_cut(lines: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
    return runs_off(lines, _outer_ends(geometry))


def _outer_ends(geometry: ScanGeometry) -> list[int]:
    """What is beyond a half fan's short end is seen from the other side."""
    if is_half_fan(geometry):
        return [0] if geometry.center_offset_mm > 0 else [-1]
    return [0, -1]


def measured_radius_mm(geometry: ScanGeometry) -> float:
    reach = np.abs(geometry.distances_mm()[_outer_ends(geometry)]).min()
    return float(reach) + geometry.ray_spacing_mm / 2


def _likely_radius_mm(lines: np.ndarray, geometry: ScanGeometry, water_per_mm: float) -> float:
    """A generous bound on a cut object, from how thick it is where it leaves the detector."""
    reach = float(np.abs(geometry.distances_mm()).max())
    thickness_mm = float(lines[..., _outer_ends(geometry)].max()) / water_per_mm
    return min(1.15 * reach + 0.75 * thickness_mm, 3 * reach)


def extended(
    lines: np.ndarray, geometry: ScanGeometry, water_per_mm: float
) -> tuple[np.ndarray, ScanGeometry, slice]:
    """The rows on a detector that is wide enough, and where on it the measured rays lie."""
    radius_mm = _likely_radius_mm(lines, geometry, water_per_mm)
    grid = coarse.square_grid(radius_mm, OUTLINE_PIXELS, geometry)
    lacking_mm = grid.extent_mm[0] / 2 - np.abs(geometry.distances_mm()[[0, -1]])
    lacking_mm *= np.isin([0, -1], _outer_ends(geometry))
    before, after = (_steps_of(length, geometry.ray_spacing_mm) for length in lacking_mm)
    wide, measured = geometry.widened(before, after), slice(before, before + geometry.detectors)
    y, thin = coarse.thinned(lines, geometry, grid, OUTLINE_VIEWS)
    y /= water_per_mm
    # A circle's row is near enough to a slice, and a helix's is not.
    if geometry.is_helical:
        volume = coarse.crossed_volume(grid, geometry, grid.extent_mm[0] / 2)
        guess = ConeRadon(volume, wide)(_outline(y[None], ConeRadon(volume, thin), geometry))[0]
    else:
        guess = JosephRadon(grid, wide)(_outline(y, JosephRadon(grid, thin), geometry))
    guessed = water_per_mm * guess.numpy()
    # The measured edge fades into the outline's projection over one of the outline's pixels.
    index = np.arange(wide.detectors)
    nearest = index.clip(measured.start, measured.stop - 1)
    fade = np.exp(-np.abs(index - nearest) * wide.ray_spacing_mm / grid.pixel_size_mm)
    for own, row in zip(lines, guessed, strict=True):
        row += (own[:, nearest - before] - row[:, nearest]) * fade.astype(np.float32)
    return guessed, wide, measured


def _outline(y: torch.Tensor, operator: Radon, geometry: ScanGeometry) -> torch.Tensor:
    """A coarse image in units of water, by least squares with total variation.

    The data leave open how mass is spread beyond the measured circle. Pushing pixels there towards
    water or air settles that, and with it the level of the tissue inside.
    """
    grid = operator.grid
    from_centre = np.hypot(*(np.indices(grid.shape) - (grid.rows - 1) / 2)) * grid.pixel_size_mm
    outside = torch.tensor(from_centre > measured_radius_mm(geometry))
    ceiling = torch.where(outside, OUTER_DENSITY, math.inf)
    ceiling[from_centre > grid.extent_mm[0] / 2] = 0
    start = (outside.logical_not() * torch.ones(len(y), *operator.image_shape)).float()
    dual = start.new_zeros(2, *start.shape)

    def regularised(descended: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        pushed = descended + OUTLINE_PUSH * outside * (x - 0.5) * (x < 1)
        return shrink(pushed, dual, OUTLINE_TV, 2).minimum(ceiling)

    return coarse.descended(y, operator, start, OUTLINE_STEPS, regularised)


def holding_grid(lines: np.ndarray, geometry: ScanGeometry, grid: ImageGrid) -> ImageGrid | None:
    """`grid`, with a margin if the object needs one; None if that would be too large to solve."""
    lines, geometry = coarse.outlining(lines, geometry)
    normals, distances = geometry.lines()
    height, width = grid.extent_mm
    cos, sin = np.abs(np.cos(normals)), np.abs(np.sin(normals))
    slack = max(grid.pixel_size_mm, geometry.ray_spacing_mm)
    missing = np.abs(distances) > (width * cos + height * sin) / 2 + slack
    is_dark = (lines > LARGEST_DRIFT) & missing
    if not (is_dark.any() and (coarse.object_rays(lines) & is_dark).any()):
        return grid
    radius_mm = coarse.object_radius_mm(lines, geometry)
    rows = grid.rows + 2 * _steps_of(radius_mm - height / 2, grid.row_spacing_mm)
    columns = grid.columns + 2 * _steps_of(radius_mm - width / 2, grid.column_spacing_mm)
    if max(rows, columns) > LARGEST_WIDENED_SIDE:
        return None
    wider = replace(grid, rows=rows, columns=columns)
    holds_source = geometry.fan and geometry.fan.source_distance_mm <= wider.diagonal_mm / 2
    return None if holds_source else wider


def _steps_of(length_mm: float, spacing_mm: float) -> int:
    return max(0, math.ceil(length_mm / spacing_mm / SIZE_STEP) * SIZE_STEP)
