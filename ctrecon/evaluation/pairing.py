"""Matching the slices of two series, so that they can be compared pixel by pixel."""

import numpy as np

from ctrecon.errors import InputError
from ctrecon.series import Series
from ctrecon.support.notes import notes

SAME_EXTENT = 0.01


def paired(found: Series, truth: Series, *, placed: bool, name: str = "the reference") -> Series:
    """The slices of `truth` that go with those of `found`: by position, if both are `placed`."""
    if placed:
        truth = _aligned(found, truth)
    if len(found) != len(truth):
        raise InputError(
            f"the result has {len(found)} slices and {name} {len(truth)}; "
            "choose the reference's with --slices"
        )
    extents = np.array([found.grid.extent_mm, truth.grid.extent_mm])
    if not placed:
        extents = np.array([found.grid.shape, truth.grid.shape], float)
        extents /= extents.max(axis=1, keepdims=True)
    if not np.allclose(extents[0], extents[1], rtol=SAME_EXTENT):
        raise InputError(
            f"the result ({found.grid.rows}x{found.grid.columns}) and {name} "
            f"({truth.grid.rows}x{truth.grid.columns}) do not cover the same field of view"
            + ("" if placed else " (an array's pixels are taken as square, unlike a .nii.gz's)")
        )
    return truth


def _aligned(found: Series, truth: Series) -> Series:
    are_made_up = not (found.is_placed or truth.is_placed)
    try:
        aligned = truth.aligned_with(found)
    except InputError:
        if are_made_up:
            return truth
        # What came from a bare sinogram is centred on the origin, for want of a true place.
        if all(any(plane.center_mm[:2]) for side in (found, truth) for plane in side.planes[:1]):
            raise
        notes.warning("The slices do not lie in the same places, so they are paired in order")
        return truth
    if are_made_up and len(truth) > len(found) and not found.planes[0].height_mm:
        raise InputError(
            "slices from an array have no place, so the result could be any "
            f"{len(found)} of the reference's {len(truth)}; choose those with --slices"
        )
    return aligned
