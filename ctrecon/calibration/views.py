"""Joining neighbouring views that an image's pixels cannot tell apart."""

import math
from dataclasses import replace

import numpy as np

from ctrecon.calibration.rays import LEAST_VARIANCE, Rays
from ctrecon.geometry import ScanGeometry
from ctrecon.scan import Scan

# How far the image's rim may turn during a joined view, in pixels; and how far the source or the
# detector may lie from where they are on average, in pixels or along z in slices.
RIM_PIXELS, STRAY = 1.5, 0.5


def joined_views(scan: Scan) -> int:
    """As many as the grid cannot resolve, unless binning is turned off."""
    geometry, pixel_mm = scan.geometry, scan.grid.finest_mm
    step_rad = np.abs(np.diff(geometry.turned_rad)).max(initial=0)
    if scan.noise.ideal or scan.calibration.binning == 1 or geometry.turns_rad or not step_rad:
        return 1
    radius_mm = min(
        max((scan.surround or scan.grid).extent_mm) / 2, np.abs(geometry.distances_mm()).max()
    )
    count = int(np.clip(RIM_PIXELS * pixel_mm / (radius_mm * step_rad), 1, geometry.views))
    # A shift along the central ray moves the rim's rays by a part of itself.
    sideways = radius_mm / geometry.fan.source_distance_mm if geometry.fan else 0
    slice_mm = scan.depth.spacing_mm if scan.depth else math.inf
    scale = np.tile([1 / pixel_mm, sideways / pixel_mm, 1 / slice_mm], 2)
    while count > 1 and (_strays_mm(geometry, _starts(geometry, count)) * scale).max() > STRAY:
        count -= 1
    return count


def with_views_joined(rays: Rays, count: int) -> Rays:
    """A joined view is taken from the mean of its views' places, a flying focal spot's included."""
    if count == 1:
        return rays
    starts = _starts(rays.geometry, count)
    geometry = _joined_geometry(rays.geometry, starts)
    lines, variance = (np.empty((len(rays.lines), *geometry.shape), np.float32) for _ in range(2))
    for row in range(len(lines)):
        lines[row] = _means(rays.lines[row], starts)
        # Dead rays must not spoil their view, so weights are added and not variances.
        variance[row] = 1 / np.add.reduceat(1 / rays.variance[row].clip(min=LEAST_VARIANCE), starts)
    return replace(rays, lines=lines, variance=variance, geometry=geometry)


def _starts(geometry: ScanGeometry, count: int) -> np.ndarray:
    """The first view of each group, in step with a flying focal spot."""
    tried = (np.union1d(0, range(first, geometry.views, count)) for first in range(count))
    return min(tried, key=lambda starts: _strays_mm(geometry, starts).max().round(3))


def _strays_mm(geometry: ScanGeometry, starts: np.ndarray) -> np.ndarray:
    shifts, sizes = geometry.table[:, 1:], np.diff(starts, append=geometry.views)
    return np.abs(shifts - _means(shifts, starts).repeat(sizes, axis=0))


def _joined_geometry(geometry: ScanGeometry, starts: np.ndarray) -> ScanGeometry:
    source, detector = (_means(shifts, starts) for shifts in geometry.shifts_mm)
    cone = geometry.cone and replace(
        geometry.cone,
        source_shifts_mm=tuple(source) if source.any() else (),
        detector_shifts_mm=tuple(detector) if detector.any() else (),
    )
    angles = np.fmod(_means(geometry.turned_rad[:, None], starts)[:, 0], math.tau)
    return replace(geometry, angles_rad=tuple(angles), cone=cone)


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts, append=len(values)).astype(values.dtype)
    return np.add.reduceat(values, starts) / sizes[:, None]
