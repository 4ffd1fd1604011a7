"""Where along z a cone's rays pass, and which heights a scan sees from all sides."""

import math

import numpy as np

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid


def spans_mm(geometry: ScanGeometry, radius_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest z of each (row, view) within that distance of the axis."""
    assert geometry.fan is not None
    source, rows = geometry.heights_mm()
    to_axis = geometry.fan.source_distance_mm - geometry.shifts_mm[0][:, 1]
    length = to_axis + geometry.fan.detector_distance_mm + geometry.shifts_mm[1][:, 1]
    near, far = (source + (rows - source) * (to_axis + r) / length for r in (-radius_mm, radius_mm))
    return np.minimum(near, far), np.maximum(near, far)


def slices_crossed(volume: VolumeGrid, low_mm: np.ndarray, high_mm: np.ndarray) -> range:
    """Those that are interpolated between at such heights; they may lie past the volume's ends."""
    low, high = volume.index_at(np.array([low_mm.min(), high_mm.max()]))
    return range(math.floor(low), math.floor(high) + 2)


def seen_heights_mm(geometry: ScanGeometry, grid: ImageGrid) -> tuple[float, float]:
    """The slices between these are seen by as many views as the scan's middle is."""
    half_row = geometry.row_height_mm / 2
    if geometry.is_helical:
        on_axis = spans_mm(geometry, 0)[0]
        return on_axis[-1].min() - half_row, on_axis[0].max() + half_row
    radius_mm = min(max(grid.extent_mm) / 2, np.abs(geometry.distances_mm()).max())
    low, high = spans_mm(geometry, radius_mm)
    return high[0].max() - half_row, low[-1].min() + half_row


def seen_slices(volume: VolumeGrid, geometry: ScanGeometry) -> range:
    """Those at the seen heights, past the volume's ends too; or else the one nearest to them."""
    low, high = volume.index_at(np.array(seen_heights_mm(geometry, volume.plane)))
    middle = round((low + high) / 2)
    return range(math.ceil(low - 1e-6), math.floor(high + 1e-6) + 1) or range(middle, middle + 1)


def whole_turns(geometry: ScanGeometry) -> int:
    return max(1, int(np.ptp(geometry.turned_rad) / math.tau)) if geometry.is_helical else 1
