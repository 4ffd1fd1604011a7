"""What a user says of images whose file does not place them or give their size."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.images.affine import (
    TOWARDS,
    Slicing,
    axis_codes,
    axis_mark,
    check_affine,
    nearest_axes,
)

SIZE_OPTIONS = "--pixel-size", "--pixel-size", "--slice-spacing"  # of columns, rows and slices
ORIENTATION_HELP = "the side that each stored axis runs towards, such as RAS or LPS"


@dataclass(frozen=True)
class Stated:
    """`orientation` has a letter for each stored axis, fastest first, as nibabel's axis codes."""

    orientation: str | None = None
    pixel_size_mm: float | None = None
    slice_spacing_mm: float | None = None

    def __post_init__(self) -> None:
        if self.orientation is not None and not np.linalg.det(self._directions()):
            raise InputError(
                f"--orientation needs one each of L or R, A or P, and S or I: {ORIENTATION_HELP}"
            )
        for option, size in zip(SIZE_OPTIONS, self._sizes_mm, strict=True):
            if size is not None and not 0 < size < math.inf:
                raise InputError(f"{option} must be positive, not {size}")

    def slicing(
        self,
        affine: np.ndarray,
        shape: tuple[int, ...],
        dtype: np.dtype,
        mark: str,
        path: Path,
        *,
        oriented: bool,
        sized_axes: int,
    ) -> Slicing:
        """As `Slicing.of`, with what the file lacks filled in, or else refused.

        A reader has made up the affine's directions unless it is `oriented`, and the lengths
        of all but the first `sized_axes`.
        """
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        check_affine(affine, path)
        if mark == axis_mark(affine) and oriented and self.orientation is None:
            return Slicing.of(affine, shape, dtype, mark, path)
        if np.allclose(lengths, 1) and not affine[:3, 3].any():
            # What nibabel and ITK write for a plain array.
            oriented, sized_axes = False, 0
        if oriented and self.orientation and self.orientation.upper() != axis_codes(affine):
            raise InputError(
                f"{path} says its axes are {axis_codes(affine)}; leave out --orientation"
            )
        affine, needed = affine.copy(), []
        if not oriented and self.orientation:
            affine[:3, :3] = self._directions() * lengths
        elif not oriented:
            needed.append(f"--orientation ({ORIENTATION_HELP})")
        axes = nearest_axes(affine)[0]
        is_thickness_unknown = False
        for axis, option, size in zip(axes, SIZE_OPTIONS, self._sizes_mm, strict=True):
            if axis < sized_axes:
                if size and not math.isclose(size, lengths[axis], rel_tol=1e-3):
                    raise InputError(f"{path} has its own voxel size; leave out {option}")
            elif size:
                affine[:3, axis] *= size / lengths[axis]
            elif axis == axes[2] and shape[axis] == 1:
                is_thickness_unknown = True
            else:
                needed.append(f"{option} in mm")
        if needed:
            options = " and ".join(dict.fromkeys(needed))
            raise InputError(
                f"{path} does not say how its voxels lie in the patient; give {options}"
            )
        slicing = Slicing.of(affine, shape, dtype, mark, path)
        if is_thickness_unknown:
            return replace(slicing, planes=(replace(slicing.planes[0], thickness_mm=None),))
        return slicing

    @property
    def _sizes_mm(self) -> tuple[float | None, ...]:
        return self.pixel_size_mm, self.pixel_size_mm, self.slice_spacing_mm

    def _directions(self) -> np.ndarray:
        """A column in LPS for each letter. They are not independent if the letters are wrong."""
        letters = str(self.orientation).upper()
        if len(letters) != 3:
            return np.zeros((3, 3))
        return np.array([[(c == way[1]) - (c == way[0]) for c in letters] for way in TOWARDS])
