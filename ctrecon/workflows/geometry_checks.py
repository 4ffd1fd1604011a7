"""Warnings that a sinogram disagrees with the geometry that it was given, for any method.

A parallel beam sees the same mass in every view, and its centre of mass traces a sinusoid about
the axis. Neither holds if the object overfills the detector.
"""

import math

import numpy as np

from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.measurement import calibration
from ctrecon.notes import notes
from ctrecon.operators.filters import covered_arc_rad

# Of the mass, on rays that miss the image.
LARGEST_MISSED_SHARE = 0.02
# Of the detector's width. Noise and beam hardening move the centre of mass by less.
LARGEST_STRAY_SHARE = 0.006
# On a shorter arc an offset and the sinusoid cannot be told apart.
SHORTEST_ARC_RAD = math.radians(150)
FEWEST_VIEWS = 6


def warn_of_wrong_geometry(
    probes: np.ndarray, densest: np.ndarray, geometry: ScanGeometry, grid: ImageGrid
) -> None:
    """`probes` are a few of the stack's sinograms, and `densest` is one of them."""
    if _missed_share(densest, geometry, grid) > LARGEST_MISSED_SHARE:
        notes.warning(
            "The object reaches beyond the image's %.4g mm; raise --size or --pixel-size",
            min(grid.extent_mm),
        )
    if _looks_like_projections(probes):
        notes.warning("This looks like a stack of projections; if so, swap its first two axes")
    elif _orbit_is_telling(densest, geometry):
        offset, stray = calibration.orbit(densest, np.array(geometry.angles_rad))
        allowed = max(1.0, LARGEST_STRAY_SHARE * geometry.detectors)
        if stray > allowed:
            notes.warning("The views do not fit their angles; check --arc or --angles")
        elif abs(offset - geometry.center_offset_mm / geometry.detector_spacing_mm) > allowed:
            notes.warning(
                "The axis seems to lie %.3g mm from the detector's middle; "
                "check --arc, then --center-offset, which may be auto",
                offset * geometry.detector_spacing_mm,
            )


def _missed_share(sinogram: np.ndarray, geometry: ScanGeometry, grid: ImageGrid) -> float:
    normals, distances = geometry.lines()
    height, width = grid.extent_mm
    reach = (width * np.abs(np.cos(normals)) + height * np.abs(np.sin(normals))) / 2
    mass = sinogram * (sinogram > calibration.AIR_SHARE * sinogram.max())
    return float(mass[np.abs(distances) > reach].sum() / (mass.sum() or 1))


def _looks_like_projections(probes: np.ndarray) -> bool:
    """The first axis then changes the shape but not the mass, and the second hardly the shape."""
    if min(probes.shape[:2]) < 2:
        return False
    masses = probes.sum(axis=2)
    across, along = (np.abs(np.diff(probes, axis=axis)).mean() for axis in (0, 1))
    return across > 2 * along and masses.std(axis=1).mean() > masses.std(axis=0).mean()


def _orbit_is_telling(sinogram: np.ndarray, geometry: ScanGeometry) -> bool:
    enough = geometry.views >= FEWEST_VIEWS and covered_arc_rad(geometry) >= SHORTEST_ARC_RAD
    return geometry.fan is None and enough and calibration.has_air_at_both_ends(sinogram)
