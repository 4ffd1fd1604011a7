"""Between a series and a volume whose voxels an affine places, as in NIfTI, NRRD and MetaImage.

An affine here maps voxel indices to DICOM's patient coordinates (LPS), in millimetres.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.images.raw_volume import check_volume
from ctrecon.series import EvenStack, Plane, Series, Stack, Units

DIRECTION_TOLERANCE = 1e-3
SMALLEST_TILT_PIXELS = 0.05
TOWARDS = "RL", "AP", "IS"  # the sides at the low and the high end of each patient axis


def even_affine(series: Series, name: str) -> np.ndarray:
    """The affine of (column, row, slice), for a series that the format `name` can hold."""
    for fault in unevenness(series):
        raise InputError(f"{name} cannot hold {fault}; write a DICOM folder or an .h5 file")
    if len(series) == 1 and not series.planes[0].thickness_mm:
        raise InputError(
            f"{name} needs the slice's thickness, which its source does not give; "
            "give --slice-spacing, or write a DICOM folder or an .h5 file"
        )
    return nearest_affine(series)


def unevenness(series: Series) -> list[str]:
    """What an affine cannot say of the series."""
    fit = EvenStack.fit(series.planes)
    directions = np.array([(*p.row_direction, *p.column_direction) for p in series.planes])
    faults = {
        "slices that are not parallel": np.ptp(directions, axis=0).max() > DIRECTION_TOLERANCE,
        "unevenly spaced slices": (len(series) > 1 and not fit.step_mm) or not fit.is_even,
        # The formats could, but ITK and the viewers built on it refuse or misplace a shear.
        "a gantry tilt": not fit.is_straight
        and fit.sideways_error_mm > SMALLEST_TILT_PIXELS * series.grid.pixel_size_mm,
    }
    return [fault for fault, found in faults.items() if found]


def nearest_affine(series: Series) -> np.ndarray:
    """For drawing, where any series will do. A file needs `even_affine`."""
    fit, grid = EvenStack.fit(series.planes), series.grid
    first, affine = fit.first, np.eye(4)
    affine[:3, 0] = np.multiply(first.row_direction, grid.column_spacing_mm)
    affine[:3, 1] = np.multiply(first.column_direction, grid.row_spacing_mm)
    affine[:3, 2] = first.normal * (fit.step_mm or first.thickness_mm or 1.0)
    affine[:3, 3] = first.first_pixel_mm(grid)
    return affine


def axis_mark(affine: np.ndarray) -> str:
    """Says that the stored slices are ours, until another program reorders the axes."""
    axes, signs = nearest_axes(affine)
    order = "".join(f"{sign * (axis + 1):+d}" for axis, sign in zip(axes, signs, strict=True))
    return f"ctrecon {order}"


def axis_codes(affine: np.ndarray) -> str:
    """The side that each stored axis runs towards, such as RAS."""
    found = sorted(zip(*nearest_axes(affine), TOWARDS, strict=True))
    return "".join(sides[sign > 0] for _, sign, sides in found)


def check_affine(affine: np.ndarray, path: Path) -> None:
    if not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError(f"{path} has no valid voxel size and orientation; export it again")


@dataclass(frozen=True)
class Slicing:
    """How a stored volume is cut: `axes` become columns, rows and slices, and run by `signs`."""

    axes: list[int]
    signs: list[int]
    grid: ImageGrid
    planes: tuple[Plane, ...]

    @staticmethod
    def of(
        affine: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, mark: str, path: Path
    ) -> "Slicing":
        """Axial slices as DICOM shows them. It checks the header's claims, so it comes first."""
        check_affine(affine, path)
        # A prone or coronal result must come back as written, to be compared with its source.
        axes, signs = ([0, 1, 2], [1] * 3) if mark == axis_mark(affine) else nearest_axes(affine)
        columns, rows, slices = (shape[axis] for axis in axes)
        check_volume((slices, rows, columns), dtype, path)
        steps = affine[:3, axes] * signs
        middle = affine[:3] @ [*((side - 1) / 2 for side in shape), 1]
        return Slicing(axes, signs, *_placement(steps, middle, (slices, rows, columns), path))

    def series(self, plane: Callable[[int, int], np.ndarray], units: str) -> Series:
        """`plane(axis, index)` gives the stored volume at one index of one axis."""
        axes, signs, count = self.axes, self.signs, len(self.planes)

        def load(index: int) -> np.ndarray:
            stored = plane(axes[2], range(count)[:: signs[2]][index])
            return (stored.T if axes[0] < axes[1] else stored)[:: signs[1], :: signs[0]]

        known: Units = "attenuation" if units == "attenuation" else "hu"
        return Series(Stack((count, *self.grid.shape), load), self.grid, self.planes, units=known)


def nearest_axes(affine: np.ndarray) -> tuple[list[int], list[int]]:
    """The stored axes nearest to left, posterior and superior, and the way each one runs."""
    # Rounded, so that a tie at 45 degrees falls the same way before and after a file holds it.
    cosines = (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)).round(4)
    axes = max(itertools.permutations(range(3)), key=lambda axes: np.abs(cosines[:, axes]).trace())
    return list(axes), [-1 if cosines[row, axis] < 0 else 1 for row, axis in enumerate(axes)]


def _placement(
    steps: np.ndarray, middle: np.ndarray, shape: tuple[int, int, int], path: Path
) -> tuple[ImageGrid, tuple[Plane, ...]]:
    slices, rows, columns = shape
    column_spacing, row_spacing, _ = lengths = np.linalg.norm(steps, axis=0)
    across, down, _ = (steps / lengths).T
    if abs(across @ down) > DIRECTION_TOLERANCE:
        raise InputError(f"{path} has sheared slices; resample it to a rectangular grid")
    down = down - (down @ across) * across
    down /= np.linalg.norm(down)
    thickness = float(abs(np.cross(across, down) @ steps[:, 2]))
    centers = middle + np.outer(np.arange(slices) - (slices - 1) / 2, steps[:, 2])
    directions = tuple(across.tolist()), tuple(down.tolist())
    planes = tuple(Plane(tuple(center), *directions, thickness) for center in centers.tolist())
    return ImageGrid(rows, columns, float(row_spacing), float(column_spacing)), planes
