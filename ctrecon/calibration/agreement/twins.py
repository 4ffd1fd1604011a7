"""A line that was measured from both ends must read the same both times.

This holds however much of the object the detector cuts off. On a helix, such a line joins two
places of the source.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from ctrecon.calibration.agreement.misfit import Residual
from ctrecon.calibration.agreement.sample import Sample, read
from ctrecon.calibration.lines import curvature
from ctrecon.geometry import ScanGeometry

LINES_A_VIEW, FEWEST_LINES = 48, 16
# A half turn's last view all but faces its first, if the views are dense.
LARGEST_GAP_RAD = math.radians(1.6)
# In detectors: the blur, and how far from the detector's ends it can be trusted.
BLUR, MARGIN = 1.0, 2
# What interpolation gets wrong, as a share of the curvature: on the detector, and between views.
PIXEL_ERROR, VIEW_ERROR, LEAST_ERROR = 0.15, 0.08, 3e-4
# In detectors: a view's likely shift, and how far apart each round of its search takes slopes.
LIKELY_SHIFT, SHIFT_STEPS = 1.0, (1.5, 0.5, 0.5)


class _Pairs(NamedTuple):
    """Of (planes, views, lines). Each `counts` up to once, and comes again in view `later`."""

    own: np.ndarray
    differences: np.ndarray
    variance: np.ndarray
    counts: np.ndarray
    later: np.ndarray


class Twins:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._lines = lines = ndimage.gaussian_filter1d(sample.lines, BLUR, mode="nearest")
        rough = (PIXEL_ERROR * curvature(lines)) ** 2 + (VIEW_ERROR * curvature(lines, 1)) ** 2
        if sample.geometry.cone:
            rough += (PIXEL_ERROR * curvature(lines, 0)) ** 2
        noise = sample.variance / (2 * math.sqrt(math.pi) * BLUR) + (LEAST_ERROR * lines.max()) ** 2
        self._variance = noise + ndimage.uniform_filter(rough, (1, 3, 5)).clip(min=1e-30)

    def residual(
        self, geometry: ScanGeometry, tilt: float, radius_mm: float, *, wanders: bool
    ) -> Residual | None:
        """If the axis `wanders`, each view may lie wherever it fits best."""
        shifts = self.shifts(geometry, tilt, radius_mm) if wanders else np.zeros(geometry.views)
        if (pairs := self._pairs(geometry, tilt, radius_mm, shifts)) is None:
            return None
        own, differences = (each * np.sqrt(pairs.counts) for each in (pairs.own, pairs.differences))
        share = np.linalg.norm(differences) / (np.linalg.norm(own) + 1e-30)
        deviation = np.sqrt(pairs.variance * pairs.counts.sum())
        return Residual((differences / deviation).ravel(), float(share))

    def shifts(self, geometry: ScanGeometry, tilt: float, radius_mm: float) -> np.ndarray:
        """Each view's, in detectors. A pair differs by its slope times the sum of both shifts."""
        shifts, views = np.zeros(geometry.views), sparse.eye_array(geometry.views, format="csr")
        for step in SHIFT_STEPS:
            here, behind, ahead = (
                self._pairs(geometry, tilt, radius_mm, shifts + by) for by in (0, -step, step)
            )
            if not (here and behind and ahead):
                break
            slopes = (ahead.differences - behind.differences) / (4 * step)
            weighed = slopes * here.counts / here.variance
            weights, pull = ((weighed * x).sum(axis=0).ravel() for x in (slopes, here.differences))
            later = here.later.clip(0, geometry.views - 1).ravel()
            before = later.astype(int).clip(max=geometry.views - 2)
            part = sparse.diags_array(later - before)
            both = views[np.arange(geometry.views).repeat(LINES_A_VIEW)] + views[before]
            both += part @ (views[before + 1] - views[before])
            normal = both.T @ sparse.diags_array(weights) @ both + views / LIKELY_SHIFT**2
            shifts -= spsolve(normal.tocsc(), both.T @ pull + shifts / LIKELY_SHIFT**2)
        return shifts

    def _pairs(
        self, geometry: ScanGeometry, tilt: float, radius_mm: float, shifts: np.ndarray
    ) -> _Pairs | None:
        steady = geometry.distances_mm()
        reach = min(-steady[MARGIN], steady[-1 - MARGIN], radius_mm)
        if reach < geometry.ray_spacing_mm:
            return None
        columns, normals = _lines_at(np.linspace(-reach, reach, LINES_A_VIEW), geometry)
        later, earlier = (_views_at(normals[:, ::-1], normals + way) for way in (math.pi, -math.pi))
        columns += shifts[:, None]
        # A line is read in its first view, and between two of the views that face that one.
        own, own_variance, is_seen = self._aimed(geometry, tilt, columns, later)
        faced = np.array(self._aimed(geometry, tilt, columns, earlier))[..., ::-1]
        other, other_variance, is_faced = _between(faced, later)
        gap = (later - geometry.views + 1).clip(min=0) * np.diff(normals[-2:], axis=0)
        counts = is_seen * is_faced.clip(0, 1) * (2 - 2 * gap / LARGEST_GAP_RAD).clip(0, 1)
        if counts.sum() < FEWEST_LINES:
            return None
        return _Pairs(own, own - other, own_variance + other_variance.clip(min=0), counts, later)

    def _aimed(
        self, geometry: ScanGeometry, tilt: float, columns: np.ndarray, views: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The rays that aim at the source of those views, their variance, and if they exist."""
        sample = self._sample
        heights, is_seen = sample.level_heights_mm(), np.ones(1)
        if cone := geometry.cone:
            source, detector = (shifts[:, 2:] for shifts in geometry.shifts_mm)
            to_axis, length = (_along(values, columns) for values in geometry.lengths_mm())
            rise = _between(np.broadcast_to(source, views.shape), views) - source
            heights = (source - detector + rise * length / (2 * to_axis))[None]
            inside_mm = np.minimum(heights - sample.heights_mm[0], sample.heights_mm[-1] - heights)
            is_seen = (1 + 2 * inside_mm / cone.row_spacing_mm).clip(0, 1)
        places = sample.places(geometry, tilt, columns, heights)
        return np.broadcast_arrays(read(self._lines, places), read(self._variance, places), is_seen)


def _lines_at(distances_mm: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Each view's rays at those distances from the axis: their columns, and their normals.

    The normals are counted on through whole turns, in the direction of the turning.
    """
    normals, own = geometry.lines()
    columns = np.interp(distances_mm, geometry.distances_mm(), range(geometry.detectors))
    columns = np.tile(columns, (geometry.views, 1))
    columns += (distances_mm - _along(own, columns)) / geometry.ray_spacing_mm
    normals = _along(normals, columns) + (geometry.turned_rad - geometry.table[:, 0])[:, None]
    return columns, normals * np.sign(geometry.turned_rad[-1] - geometry.turned_rad[0])


def _views_at(normals: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each column, with the views going on past both ends as they were."""
    far, count = 1e6, len(normals)
    views = np.array([-far, *range(count), count - 1 + far])
    ends = normals[[0, -1]] + far * (normals[[0, -1]] - normals[[1, -2]])
    normals = np.vstack([ends[0], normals, ends[1]])
    return np.transpose([np.interp(*pair, views) for pair in zip(wanted.T, normals.T, strict=True)])


def _between(values: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Of (..., views, columns), in a straight line through the two nearest views."""
    before, columns = views.astype(int).clip(0, len(views) - 2), np.arange(views.shape[1])
    first, second = values[..., before, columns], values[..., before + 1, columns]
    return first + (views - before) * (second - first)


def _along(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of (views, detectors), at each view's own columns."""
    return read(values, np.array(np.broadcast_arrays(np.arange(len(values))[:, None], columns)))
