"""One series' values at the pixels of another, by their positions in the patient."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.series import SAME_DIRECTION_COSINE, SAME_POSITION_MM, Plane, Series, Stack
from ctrecon.support.resample import resize

# Two slices that are further apart than this, in their thickness or step, have a gap between them.
WIDEST_STEP = 1.5
MOST_SAMPLES_A_SIDE = 4


def placement(plane: Plane, grid: ImageGrid) -> np.ndarray:
    """The matrix from (column, row, 1) to millimetres in the patient."""
    across = np.multiply(plane.row_direction, grid.column_spacing_mm)
    down = np.multiply(plane.column_direction, grid.row_spacing_mm)
    return np.column_stack([across, down, plane.first_pixel_mm(grid)])


def interpolated(source: Series, onto: Series) -> Series:
    """Linearly, and averaged over each larger pixel. It is NaN where the source has no data."""
    weights = _slice_weights(source, onto)
    count = min(math.ceil(onto.grid.pixel_size_mm / source.grid.finest_mm), MOST_SAMPLES_A_SIDE)
    fine = onto.grid.resized((count * onto.grid.rows, count * onto.grid.columns))
    pixels = np.stack([*np.indices(fine.shape)[::-1], np.ones(fine.shape)])
    half = np.array(source.grid.shape)[:, None, None] / 2

    def sampled(own: int, plane: Plane) -> np.ndarray:
        to_patient, wanted = placement(source.planes[own], source.grid), placement(plane, fine)
        wanted[:, 2] -= to_patient[:, 2]
        places = np.tensordot(np.linalg.pinv(to_patient[:, :2])[::-1] @ wanted, pixels, 1)
        image = map_coordinates(source.images[own], places, order=1, mode="nearest")
        is_outside = (np.abs(places + 0.5 - half) > half + 1e-3).any(axis=0)
        is_blank = resize(is_outside.astype(np.float32), onto.grid.shape) > 1e-3
        return np.where(is_blank, np.nan, resize(image, onto.grid.shape))

    def load(index: int) -> np.ndarray:
        parts = [w * sampled(own, onto.planes[index]) for own, w in weights[index].items()]
        return np.sum(parts, axis=0) if parts else np.full(onto.grid.shape, np.nan)

    images = Stack(onto.images.shape, load)
    return replace(onto, images=images, units=source.units, provenance=source.provenance)


def slices_near(source: Series, other: Series) -> list[int]:
    """For each slice of `other`, the nearest of the source's, if it has one there."""
    return sorted({max(own, key=own.__getitem__) for own in _slice_weights(source, other) if own})


def _slice_weights(source: Series, onto: Series) -> list[dict[int, float]]:
    """The share of the source's slices in each of the others."""
    normal = onto.planes[0].normal
    planes = (*source.planes, *onto.planes)
    if min(abs(plane.normal @ normal) for plane in planes) < SAME_DIRECTION_COSINE:
        raise InputError("their slices are not parallel")
    heights = np.array([plane.center_mm for plane in source.planes]) @ normal
    step = min(np.diff(np.unique(heights)), default=0)

    def at(height: float) -> dict[int, float]:
        offsets = heights - height
        near = int(np.abs(offsets).argmin())
        distance, reach = abs(offsets[near]), max(step, source.planes[near].thickness_mm or 0)
        beyond = np.where(offsets * offsets[near] < 0, np.abs(offsets), np.inf)
        if distance > SAME_POSITION_MM and (gap := distance + beyond.min()) <= WIDEST_STEP * reach:
            return {near: 1 - distance / gap, int(beyond.argmin()): distance / gap}
        return {near: 1} if distance <= reach / 2 + SAME_POSITION_MM else {}

    weights = [at(normal @ plane.center_mm) for plane in onto.planes]
    if not any(weights):
        raise InputError("they have no slice in the same place")
    return weights
