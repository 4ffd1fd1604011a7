"""What a sinogram says of its own geometry and scale."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.measurement.consistency import Lattice
from ctrecon.measurement.preparation import Rays

OPPOSITE_WITHIN_RAD = np.radians(1.6)
# The ends of the detector show air if they hold less than this share of the peak.
AIR_SHARE = 0.1
END_DETECTORS = 3


def find_center_offset_mm(rays: Rays) -> float:
    """Of one row whose geometry has no offset: a first guess, then where the views agree best."""
    guess = _guessed_offset(rays.lines[0], rays.geometry)
    offset = (guess or 0.0) * rays.geometry.detector_spacing_mm
    moved = replace(rays, geometry=replace(rays.geometry, center_offset_mm=offset))
    lattice = Lattice(probe := moved.probe(0))
    # Where the object is cut off, only rays that were measured twice say much.
    if lattice.can_tell and (rays.geometry.fan or not probe.is_cut):
        shift, misfit = lattice.best_shift(probe.lines)
        if lattice.misfit(probe.lines) > 1.5 * max(misfit, lattice.floor):
            return offset + shift
    if guess is None and not (lattice.can_tell and rays.geometry.fan):
        raise InputError(
            "--center-offset auto needs three views with air on both sides of the object, "
            "or opposite views; give the offset in millimetres"
        )
    return offset


def _guessed_offset(sinogram: np.ndarray, geometry: ScanGeometry) -> float | None:
    """Follow the centre of mass or, if the object overfills the detector, mirror opposite views."""
    angles = np.array(geometry.angles_rad)
    if _has_air_at_both_ends(sinogram) and geometry.views >= 3:
        return _orbit_center(sinogram, angles)
    if geometry.fan is None and (pair := _opposite_views(angles)):
        return _mirror_center(sinogram[pair[0]], sinogram[pair[1]])
    return None


def _has_air_at_both_ends(sinogram: np.ndarray) -> bool:
    peak = sinogram.max()
    return bool(peak > 0 and sinogram[:, [0, -1]].mean(axis=0).max() <= AIR_SHARE * peak)


def _orbit_center(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The middle of the centre of mass's sinusoid, in detectors."""
    air = np.median(sinogram[:, [*range(END_DETECTORS), *range(-END_DETECTORS, 0)]], axis=1)
    sinogram = sinogram - air[:, None]
    position = np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2
    centroid = sinogram @ position / (sinogram.sum(axis=1) + 1e-30)
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.linalg.lstsq(terms, centroid)[0][0])


def _opposite_views(angles: np.ndarray) -> tuple[int, int] | None:
    apart = np.abs((angles - angles.min()) % (2 * np.pi) - np.pi)
    if apart.min() > OPPOSITE_WITHIN_RAD:
        return None
    return int(angles.argmin()), int(apart.argmin())


def _mirror_center(view: np.ndarray, opposite: np.ndarray) -> float:
    """Edges are matched rather than values, which the detector's ends would dominate."""
    first, second = (ndimage.gaussian_filter1d(row, 2, order=1) for row in (view, opposite[::-1]))
    match = signal.correlate(first, second)
    peak = int(match[1:-1].argmax()) + 1
    before, top, after = match[peak - 1 : peak + 2]
    refined = peak + (before - after) / (2 * (before - 2 * top + after) or 1)
    return float(refined - (len(view) - 1)) / 2


def bulk_attenuation_per_mm(sinogram: np.ndarray, geometry: ScanGeometry) -> float:
    """The attenuation of the uniform disc whose projections have the same mass and energy."""
    positive = sinogram.clip(min=0).astype(float)
    mass, energy = ((positive**power).sum(axis=1) * geometry.ray_spacing_mm for power in (1, 2))
    # For a disc, mass = pi mu r^2 and energy = 16/3 mu^2 r^3.
    return float(np.median((3 * energy / 16) ** 2 * np.pi**3 / (mass**3 + 1e-30)))


def looks_transposed(sinogram: np.ndarray) -> bool:
    """Every view sees about the same mass, and the detectors do not."""

    def unevenness(axis: int) -> float:
        sums = sinogram.sum(axis=axis)
        return float(sums.std() / (abs(sums.mean()) + 1e-30))

    # A truncated object's views differ in mass too, but none of them is air.
    masses = sinogram.sum(axis=1)
    has_air_rows = masses[[0, -1]].min() < masses.max() / 5
    return min(sinogram.shape) > 2 and has_air_rows and unevenness(1) > max(0.2, 3 * unevenness(0))
