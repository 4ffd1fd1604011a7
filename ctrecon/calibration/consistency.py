"""How far a sinogram's views contradict each other, whatever the object.

Each view is blurred until a coarse lattice of point masses can stand for any object. What least
squares then leaves of the data is due to noise, a wrong geometry or wrong physics alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from ctrecon.calibration import coarse, truncation
from ctrecon.calibration.detector import binned, binned_geometry
from ctrecon.geometry import ScanGeometry
from ctrecon.simulation import scatter

MOST_VIEWS, MOST_DETECTORS = 36, 256
# Lattice points across the object, or across the detector if that cuts it.
OBJECT_POINTS, DETECTOR_POINTS = 12, 16
# Seen through the detector, any wider object looks like one that reaches this much further.
CUT_RADIUS = 1.5
RIDGE = 1e-8
# Even so faint a part of the object must not be cut off unawares.
FAINT_SHARE = 0.01
BLUR_REACH = 3.0
# What the lattice itself leaves of exact data.
LEAST_MISFIT = 6e-4
SCATTER_POWERS = (1.0, 0.5, 0.0)
MOST_HARDENING = 0.1


@dataclass(frozen=True)
class Probe:
    """One row, thinned, with a draw of noise like its own."""

    lines: np.ndarray
    noise: np.ndarray
    geometry: ScanGeometry
    radius_mm: float
    is_cut: bool

    @staticmethod
    def of(lines: np.ndarray, variance: np.ndarray, geometry: ScanGeometry) -> "Probe":
        views = coarse.spread_views(geometry, MOST_VIEWS)
        factor = math.ceil(geometry.detectors / MOST_DETECTORS)
        noise = np.random.default_rng(0).normal(0, np.sqrt(variance[views]))
        lines, noise = (binned(values, factor) for values in (lines[views].astype(float), noise))
        geometry = binned_geometry(geometry.with_views(views), factor)
        # Air that reads a little above zero cuts nothing off.
        air = max(0.0, float(np.quantile(lines, 0.05))) * (not truncation.runs_off(lines[None])[0])
        met = coarse.object_rays(lines - air, FAINT_SHARE).max(axis=0)
        radius_mm = 1.1 * float(np.abs(geometry.distances_mm()[met]).max(initial=1e-6))
        if is_cut := bool(met[[0, -1]].any()):
            radius_mm = CUT_RADIUS * float(np.abs(geometry.distances_mm()).max())
        return Probe(lines, noise, geometry, coarse.clear_of_source(radius_mm, geometry), is_cut)


class Lattice:
    """The test of one probe under one set of angles, which may differ from its own."""

    def __init__(self, probe: Probe, angles_rad: np.ndarray | None = None) -> None:
        self.probe, geometry, radius = probe, probe.geometry, probe.radius_mm
        ends = _along(geometry)[[0, -1]]
        step = 2 * radius / (CUT_RADIUS * DETECTOR_POINTS if probe.is_cut else OBJECT_POINTS)
        self.blur_mm = step = max(step, 1.5 * geometry.ray_spacing_mm)
        first, last = -1.1 * radius, 1.1 * radius
        if probe.is_cut:
            first, last = ends[0] + BLUR_REACH * step, ends[1] - BLUR_REACH * step
        self.samples_mm = np.linspace(first, last, max(1, round((last - first) / step) + 1))
        self.can_tell = last > first

        axis = step * np.arange(-(count := math.ceil(radius / step)), count + 1)
        x, y = (values.ravel() for values in np.meshgrid(axis, axis))
        x, y = (values[np.hypot(x, y) < radius + step] for values in (x, y))
        angle = np.array(geometry.angles_rad if angles_rad is None else angles_rad)[:, None, None]
        along, weight = x * np.cos(angle) + y * np.sin(angle), 1.0
        if fan := geometry.fan:
            depth = fan.source_distance_mm + y * np.cos(angle) - x * np.sin(angle)
            weight = fan.source_distance_mm / np.hypot(along, depth)
            along = fan.source_distance_mm * np.arctan2(along, depth)
        masses = (weight * self._blur(along - self.samples_mm[:, None])).reshape(-1, len(x))
        gram = masses @ masses.T
        gram = gram / (RIDGE * gram.sum(axis=1).max()) + np.eye(len(gram))
        self._factor = linalg.cholesky(gram, lower=True, check_finite=False)

    def _blur(self, distance_mm: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * np.minimum((distance_mm / self.blur_mm) ** 2, 100))

    def _blurred(self, lines: np.ndarray, shift_mm: float) -> np.ndarray:
        along = _along(self.probe.geometry, shift_mm)
        kernels = np.gradient(along)[:, None] * self._blur(along[:, None] - self.samples_mm)
        return (lines @ kernels).ravel()

    def _unexplained(self, y: np.ndarray) -> float:
        """The root of the least cost of a ridge regression, in its dual form."""
        return float(
            linalg.norm(linalg.solve_triangular(self._factor, y, lower=True, check_finite=False))
        )

    def misfit(self, lines: np.ndarray, shift_mm: float = 0.0) -> float:
        """The share of the data that no object explains, with the axis moved by `shift_mm`."""
        y = self._blurred(lines, shift_mm)
        return self._unexplained(y) / (float(np.linalg.norm(y)) or 1)

    @cached_property
    def floor(self) -> float:
        """The misfit that noise and the lattice give to good data."""
        noise, y = (self._blurred(values, 0) for values in (self.probe.noise, self.probe.lines))
        return math.hypot(LEAST_MISFIT, self._unexplained(noise) / (float(np.linalg.norm(y)) or 1))

    def best_shift(self, lines: np.ndarray) -> tuple[float, float]:
        """How much further along the detector the axis lies, and the misfit with it there."""
        geometry = self.probe.geometry
        reach = min(geometry.detectors * geometry.detector_spacing_mm / 6, 2 * self.probe.radius_mm)
        if self.probe.is_cut:  # a greater shift would blur in what was not measured
            reach = self.blur_mm * geometry.detector_spacing_mm / geometry.ray_spacing_mm
        return least(lambda shift: self.misfit(lines, shift), -reach, reach)

    def best_scatter(self, shift_mm: float = 0.0) -> tuple[float, float, float]:
        """Scatter as `scatter.level` takes it, a share and a power; and the misfit without it."""
        lines = self.probe.lines

        def fitted(power: float) -> tuple[float, float, float]:
            shape = scatter.level(lines, 1.0, power)
            share, misfit = least(
                lambda share: self.misfit(scatter.remove_scatter(lines, share * shape), shift_mm),
                0,
                scatter.largest_share(lines, shape),
            )
            return share, power, misfit

        return min(map(fitted, SCATTER_POWERS), key=lambda found: found[2])

    def best_hardening(self, shift_mm: float = 0.0) -> tuple[float, float]:
        """The c for which p + c p^2 fits best, and its misfit."""
        lines = self.probe.lines
        return least(lambda c: self.misfit(lines + c * lines**2, shift_mm), 0, MOST_HARDENING)


def least(
    function: Callable[[float], float], low: float, high: float, share: float = 2e-4
) -> tuple[float, float]:
    """Where a misfit is least, to a `share` of the range, and its value there."""
    tolerance = {"xatol": share * (high - low) + 1e-30}
    best = optimize.minimize_scalar(
        lambda value: function(value) ** 2, bounds=(low, high), options=tolerance
    )
    return float(best.x), math.sqrt(best.fun)


def _along(geometry: ScanGeometry, shift_mm: float = 0.0) -> np.ndarray:
    """Each ray's place in millimetres at the axis; for a fan, on an arc around the source."""
    position = geometry.detector_positions_mm() - shift_mm
    if (fan := geometry.fan) is None:
        return position
    ratio = position / fan.source_to_detector_mm
    return fan.source_distance_mm * (ratio if fan.curved else np.arctan(ratio))


def estimate_scatter(probe: Probe) -> tuple[float, float]:
    """The share and power for `scatter.level`. The share is zero unless the data ask for more."""
    lattice = Lattice(probe)
    share, power, misfit = lattice.best_scatter()
    before = lattice.misfit(probe.lines)
    return (share if before > 1.2 * max(misfit, lattice.floor) else 0.0), power
