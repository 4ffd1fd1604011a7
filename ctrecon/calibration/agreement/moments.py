"""All views of a plane must be those of one object.

Each view is blurred until a coarse lattice of point masses can stand for any object. What least
squares then leaves of the data is due to noise, a wrong geometry or wrong physics alone.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import linalg

from ctrecon.calibration import coarse
from ctrecon.calibration.agreement.misfit import Residual
from ctrecon.geometry import ScanGeometry

# Blurs from the axis to the object's rim, or to how far it may reach if the detector cuts it.
WHOLE_BLURS, CUT_BLURS, MOST_STEPS = 6.5, 10, 13
# Seen through the detector, any wider object looks like one that reaches this much further.
WHOLE_REACH, CUT_REACH = 1.05, 1.5
LEAST_BLUR, BLUR_REACH, STEP_BLURS, AIR_BLURS = 1.5, 3.0, 0.9, 2.5
# Even so faint a part of the object must not be cut off unawares.
FAINT_SHARE = 0.01
# What the lattice itself leaves of exact data, as a share of their peak.
LATTICE_ERROR = 3e-4
# A point's likely mass, as a share of the object's; and a view's likely shift, in blurs.
POINT_MASS, LIKELY_SHIFT = 0.03, 0.1


class Moments:
    """The test of `lines` of (planes, views, detectors), or of what a trial makes of them.

    The blurs belong to the detector, so that every trial is judged on the same numbers.
    """

    def __init__(self, lines: np.ndarray, variance: np.ndarray, geometry: ScanGeometry) -> None:
        met = _object_rays(lines)
        is_cut = met[:, [0, -1]]
        self._ends = np.flatnonzero(met.any(axis=0) | ~met.any())[[0, -1]]
        self._reach = np.where(is_cut.any(axis=0), CUT_REACH, WHOLE_REACH)
        self.is_cut = bool(is_cut.any())
        blurs = CUT_BLURS if self.is_cut else WHOLE_BLURS
        self._blur = blur = max(
            LEAST_BLUR, self.radius_mm(geometry) / geometry.ray_spacing_mm / blurs
        )
        # Air beside the object must be seen too, or points could hide there from some views.
        before, after = self._ends + blur * np.where(is_cut.any(axis=0), 0.5, AIR_BLURS) * [-1, 1]
        self._centres = np.arange(before, after + blur / 2, blur)
        away = (np.arange(geometry.detectors)[:, None] - self._centres) / blur
        # A window, and its first two derivatives by the place of what it looks at.
        self._windows = _bell(away) * np.array([away**0, -away / blur, (away**2 - 1) / blur**2])
        past = np.array([self._centres, geometry.detectors - 1 - self._centres]) < BLUR_REACH * blur
        sums = lines @ self._windows[0]
        noise = (variance @ self._windows[0] ** 2).mean(axis=0)
        deviation = np.sqrt(noise + (LATTICE_ERROR * sums.max()) ** 2 + 1e-30)
        self._weights = ~(is_cut @ past) / deviation
        self._count = np.count_nonzero(self._weights) * len(lines)
        self._norm = float(np.linalg.norm(sums * self._weights))
        self._mass = float(lines.sum(axis=2).mean(axis=1).max())
        self._lattice = lru_cache(8)(self._lattice_of)

    @property
    def can_tell(self) -> bool:
        return self._norm > 0

    def radius_mm(self, geometry: ScanGeometry) -> float:
        reach_mm = (np.abs(geometry.distances_mm()[self._ends]) * self._reach).max()
        return coarse.clear_of_source(float(reach_mm) + geometry.ray_spacing_mm, geometry)

    def residual(self, lines: np.ndarray, geometry: ScanGeometry, *, wanders: bool) -> Residual:
        """If the axis `wanders`, each view may lie wherever it fits best."""
        sums = self._sums(lines)
        y = _shifted_back(sums, self.shifts(lines, geometry)) if wanders else sums[0]
        left, masses = self._left(y, geometry)
        values = np.append(left, np.linalg.norm(masses)) / math.sqrt(self._count)
        scale = 1 / np.where(self._weights, self._weights, np.inf)
        return Residual(values, float(np.linalg.norm(left * scale) / np.linalg.norm(y * scale)))

    def unexplained(self, lines: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
        """What no object explains, in deviations of the noise. It is linear in the lines."""
        return self._left(lines @ self._windows[0] * self._weights, geometry)[0].ravel()

    def shifts(self, lines: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
        """Each view's, in detectors."""
        sums, (points, factor) = self._sums(lines), self._lattice(geometry)
        normal = np.diag((sums[1] ** 2).sum(axis=(0, 2)) + (LIKELY_SHIFT * self._blur) ** -2)
        for slopes in sums[1]:
            shared = np.einsum("vkj,vk->jv", points, slopes)
            normal -= shared.T @ linalg.cho_solve(factor, shared)
        shifts = np.zeros(geometry.views)
        for _ in range(2):
            straight = _shifted_back(sums, shifts) + shifts[:, None] * sums[1]
            pull = (self._left(straight, geometry)[0] * sums[1]).sum(axis=(0, 2))
            shifts = linalg.solve(normal, pull, assume_a="pos")
        return shifts

    def _sums(self, lines: np.ndarray) -> np.ndarray:
        """On one scale, so that no trial gains by shrinking the data."""
        sums = lines @ self._windows[:, None] * self._weights
        return sums * self._norm / np.linalg.norm(sums[0])

    def _left(self, y: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray]:
        """What a ridge regression leaves, and its masses."""
        points, factor = self._lattice(geometry)
        points = points.reshape(-1, points.shape[-1])
        masses = linalg.cho_solve(factor, (y.reshape(len(y), -1) @ points).T, check_finite=False)
        return y - (points @ masses).T.reshape(y.shape), masses

    def _lattice_of(self, geometry: ScanGeometry) -> tuple[np.ndarray, tuple[np.ndarray, bool]]:
        """The sums that each point would give, as (views, blurs, points), and their factor."""
        radius = self.radius_mm(geometry)
        step = max(STEP_BLURS * self._blur * geometry.ray_spacing_mm, radius / MOST_STEPS)
        axis = np.arange(-(count := math.ceil(radius / step) + 1), count + 1)
        points = step * (axis + 1j * axis[:, None]).ravel()
        # Points fade in at the rim, so that the misfit changes smoothly with the geometry.
        fade = (1.5 - (np.abs(points) - radius) / step).clip(0, 1) ** 3
        columns, gains = _projected(points[fade > 0], geometry)
        away = ((columns[:, None] - self._centres[:, None]) / self._blur).astype(np.float32)
        sums = _bell(away) * (gains * fade[fade > 0] * POINT_MASS * self._mass)[:, None]
        sums *= self._weights[..., None]
        flat = sums.reshape(-1, sums.shape[-1])
        return sums, linalg.cho_factor(flat.T @ flat + np.eye(flat.shape[1]), check_finite=False)


def _bell(away: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(away * away, 50))


def _shifted_back(sums: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return sums[0] - shifts[:, None] * (sums[1] - shifts[:, None] / 2 * sums[2])


def _object_rays(lines: np.ndarray) -> np.ndarray:
    """Of any plane. Air that reads a little above zero is no object."""
    air = np.clip(np.quantile(lines, 0.05), 0, coarse.OBJECT_SHARE * max(lines.max(), 0))
    return coarse.object_rays(lines - air, FAINT_SHARE).max(axis=0)


def _projected(points_mm: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The detector that each point x + iy falls on in each view, and how much it is magnified."""
    seen = points_mm * np.exp(-1j * geometry.table[:, :1])
    along, gains = seen.real, np.ones(seen.shape)
    if fan := geometry.fan:
        source, detector = (shifts[:, :1] + 1j * shifts[:, 1:2] for shifts in geometry.shifts_mm)
        ray, apart = seen - source + 1j * fan.source_distance_mm, source - detector
        length = fan.source_to_detector_mm - apart.imag
        if fan.curved:
            along, gains = length * np.arctan2(ray.real, ray.imag), length / np.abs(ray)
        else:
            along, gains = length * ray.real / ray.imag, length * np.abs(ray) / ray.imag**2
        along, gains = along + apart.real, gains / fan.magnification
    return (along - geometry.detector_positions_mm()[0]) / geometry.detector_spacing_mm, gains
