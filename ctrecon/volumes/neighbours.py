"""Which slices of a scan are near enough to help each other."""

import numpy as np

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.scan import Scan

# Slices pull on each other fully up to the first gap, and not at all from the second.
COUPLING_GAPS_MM = (3.0, 6.0)


def has_places(scan: Scan) -> bool:
    """Bare arrays do not say how far apart their slices are, or that they are neighbours."""
    return all(plane.thickness_mm or plane.source_uid for plane in scan.planes)


def closeness(heights_mm: np.ndarray) -> np.ndarray:
    return np.interp(np.abs(np.diff(heights_mm)), COUPLING_GAPS_MM, (1, 0))


def neighbours_of(heights_mm: np.ndarray, grid: ImageGrid, geometry: ScanGeometry) -> np.ndarray:
    """As `Denoiser.with_neighbours` takes them."""
    gaps_mm, turns = np.abs(np.diff(heights_mm)), geometry.turns_rad or [()]
    differ = [turns[k % len(turns)] != turns[(k + 1) % len(turns)] for k in range(len(gaps_mm))]
    return np.column_stack([closeness(heights_mm), gaps_mm / grid.pixel_size_mm, differ])
