"""Where a cone's axis of rotation projects, from the symmetry of its mean view.

The mean over a whole turn is a view of something round, whatever the object and the way it turned.
So each of its rows is mirrored about the axis.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from ctrecon.measurement import coarse
from ctrecon.measurement.detector import shifted
from ctrecon.measurement.noise import fill_dead_rays
from ctrecon.operators.filters import is_whole_turn
from ctrecon.scan import Scan
from ctrecon.series import Stack

FEWEST_VIEWS, MOST_VIEWS = 60, 180
BANDS, FEWEST_BANDS = 9, 4
# Slopes at the detector's ends are not known.
END_DETECTORS, LEAST_OVERLAP = 2, 6
# The share of the slopes' energy that breaks the symmetry; it is a half for unrelated ones.
LARGEST_ASYMMETRY = 0.2
# In detectors, at the outermost row: what is worth mending, and how far bands may stray from that.
LEAST_TILT, LARGEST_STRAY_SHARE = 0.5, 0.25


class Axis(NamedTuple):
    """Its `center_offset_mm` in the source's plane, and how much that grows for each mm along z."""

    offset_mm: float
    tilt: float


def find_axis(scan: Scan) -> Axis | None:
    """None unless the scan is a steady circle of many views, which show it clearly."""
    geometry, cone = scan.geometry, scan.geometry.cone
    is_steady = cone and not np.any(geometry.shifts_mm) and is_whole_turn(geometry)
    if not (cone and is_steady and geometry.views >= FEWEST_VIEWS):
        return None
    views = scan.sinograms.select_lines(coarse.spread_views(geometry, MOST_VIEWS))
    slopes = _slopes(views)
    bands = np.array_split(np.arange(cone.rows), min(BANDS, cone.rows))
    found = [(cone.row_positions_mm()[rows].mean(), _mirror(slopes[rows])) for rows in bands]
    if not (clear := [(height, at) for height, at in found if at is not None]):
        return None
    heights, offsets = np.transpose(clear) * [[1], [geometry.detector_spacing_mm]]
    if len(clear) >= FEWEST_BANDS:
        tilt, offset_mm = stats.theilslopes(offsets, heights, method="joint")[:2]
        reach_mm = abs(tilt) * np.abs(heights).max()
        stray_mm = np.median(np.abs(offsets - offset_mm - tilt * heights))
        if reach_mm > max(
            LEAST_TILT * geometry.detector_spacing_mm, stray_mm / LARGEST_STRAY_SHARE
        ):
            return Axis(float(offset_mm), float(tilt))
    return Axis(float(np.median(offsets)), 0.0)


def _slopes(views: Stack) -> np.ndarray:
    """Of the mean view. A median of three keeps a bad channel from passing for an axis."""
    lines = np.ma.masked_invalid(np.asarray(views))
    mean = lines.mean(axis=1).filled(0)
    slopes = ndimage.gaussian_filter1d(ndimage.median_filter(mean, 3, mode="nearest"), 1, order=1)
    return slopes[:, END_DETECTORS:-END_DETECTORS]


def _mirror(slopes: np.ndarray) -> float | None:
    """In detectors from the middle one. Every place and half place is tried."""
    count, energy = slopes.shape[1], (slopes**2).sum()

    def asymmetry(twice: int) -> float:
        overlap = slopes[:, max(0, twice - count + 1) : twice + 1]
        floor = 1e-4 * energy + 1e-30  # air is symmetric about anything
        return (((overlap + overlap[:, ::-1]) ** 2).sum() / 4 + floor) / (
            (overlap**2).sum() + floor
        )

    tried = range(LEAST_OVERLAP, 2 * count - 1 - LEAST_OVERLAP)
    values = np.array([asymmetry(twice) for twice in tried])
    if len(values) < 3 or values.min() > LARGEST_ASYMMETRY:
        return None
    best = int(values[1:-1].argmin()) + 1
    before, least, after = values[best - 1 : best + 2]
    twice = tried[best] + (before - after) / (2 * (before - 2 * least + after) or math.inf)
    return float(twice - (count - 1)) / 2


def upright(scan: Scan, axis: Axis) -> Stack:
    """The views, turned by two shears so that the axis runs along a column."""
    geometry, cone = scan.geometry, scan.geometry.cone
    assert cone is not None
    across = -axis.tilt * cone.row_positions_mm() / geometry.detector_spacing_mm
    along = axis.tilt * geometry.detector_positions_mm() / cone.row_spacing_mm

    def turned(view: np.ndarray) -> np.ndarray:
        dead = ~np.isfinite(view)
        if dead.all():
            return view
        lines = shifted(shifted(fill_dead_rays(view), across[:, None]).T, along[:, None]).T
        return np.where(dead, np.nan, lines)

    return scan.sinograms.swapped().map(turned).swapped()
