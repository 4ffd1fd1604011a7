"""The mean over a whole turn is a view of something round, so the axis mirrors each of its rows.

This holds whatever the object, far from the source's plane too. Slopes are compared rather than
values, which an uneven beam would sway.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ctrecon.calibration.agreement.misfit import Residual
from ctrecon.calibration.agreement.sample import Sample, read
from ctrecon.geometry import ScanGeometry

FEWEST_VIEWS, PLACES, BLUR = 24, 96, 1.5
# Slopes at the detector's ends are not known.
MARGIN, LEAST_OVERLAP = 3, 6
# What few views leave of the slopes' symmetry, times their number.
VIEW_ERROR = 1.5


class Symmetry:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        gaps = np.abs(np.diff(sample.geometry.turned_rad))
        gaps = np.append(gaps, np.clip(math.tau - gaps.sum(), 0, gaps.max()))
        shares = (gaps + np.roll(gaps, 1)) / (2 * gaps.sum())
        self.slopes = slopes(shares @ sample.lines)
        self._noise = float((shares**2 @ sample.variance).mean()) / (4 * math.pi**0.5 * BLUR**3)

    def residual(self, geometry: ScanGeometry, tilt: float) -> Residual | None:
        positions = geometry.detector_positions_mm() / geometry.detector_spacing_mm
        reach = min(-positions[MARGIN], positions[-1 - MARGIN])
        is_whole = abs(geometry.arc_deg - 360) < 1.5 * 360 / geometry.views
        if (
            geometry.table[:, 1:].any()
            or geometry.views < FEWEST_VIEWS
            or reach < 1
            or not is_whole
        ):
            return None
        columns = np.linspace(-reach, reach, 2 * PLACES) - positions[0]
        one, heights = replace(geometry, angles_rad=(0,)), self._sample.heights_mm[:, None, None]
        found = read(self.slopes[:, None], self._sample.places(one, tilt, columns, heights))
        broken, energy = (found + found[..., ::-1])[..., :PLACES], float((found**2).mean())
        # A half fan's overlap holds none of the steep slopes, but their error reaches it.
        steepest = max(energy, float((self.slopes**2).mean()))
        variance = 2 * self._noise + (VIEW_ERROR / geometry.views) ** 2 * steepest + 1e-30
        share = math.sqrt((broken**2).mean() / (4 * energy + 1e-30))
        return Residual(broken.ravel() / math.sqrt(variance * broken.size), share)


def slopes(views: np.ndarray) -> np.ndarray:
    """Along the detector. A median of three keeps a bad channel from passing for an axis."""
    steady = ndimage.median_filter(views, 3, mode="nearest", axes=(-1,))
    return ndimage.gaussian_filter1d(steady, BLUR, order=1, mode="nearest")


def mirror(first: np.ndarray, second: np.ndarray) -> float:
    """The column that best mirrors some slopes of (rows, detectors) onto others, to a half."""
    count, floor = first.shape[1], 1e-4 * (first**2).sum() + 1e-30  # air mirrors anywhere

    def asymmetry(twice: int) -> float:
        ours, theirs = (each[:, max(0, twice - count + 1) : twice + 1] for each in (first, second))
        return (((ours + theirs[:, ::-1]) ** 2).sum() + floor) / (
            (ours**2 + theirs**2).sum() + floor
        )

    tried = range(LEAST_OVERLAP, 2 * count - 1 - LEAST_OVERLAP)
    return min(tried, key=asymmetry, default=count - 1) / 2
