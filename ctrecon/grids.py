"""The pixels of an image and the slices of a volume, in millimetres.

x grows with the column and y falls with the row; the axis of rotation is the image's centre.
z lies along the axis, and grows with the slice.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrecon.errors import InputError
from ctrecon.support.limits import MAX_MATRIX, MAX_SLICES, check_count

SMALLEST_LENGTH_MM = 1e-7
LARGEST_LENGTH_MM = 1e7


def centred_mm(count: int, spacing_mm: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * spacing_mm


def check_length(value_mm: float, what: str) -> None:
    if not SMALLEST_LENGTH_MM <= value_mm <= LARGEST_LENGTH_MM:
        raise InputError(f"the {what} must be a positive length in millimetres, not {value_mm}")


@dataclass(frozen=True)
class ImageGrid:
    """The pixels of one slice."""

    rows: int
    columns: int
    row_spacing_mm: float
    column_spacing_mm: float

    def __post_init__(self) -> None:
        check_count(self.rows, MAX_MATRIX, "image rows")
        check_count(self.columns, MAX_MATRIX, "image columns")
        check_length(self.row_spacing_mm, "pixel size")
        check_length(self.column_spacing_mm, "pixel size")

    @property
    def center_mm(self) -> tuple[float, float]:
        """x and y of its middle, from the axis of rotation."""
        return 0.0, 0.0

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns} pixels of {self.pixel_size_mm:.3g} mm"

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def pixel_size_mm(self) -> float:
        """The side of a square pixel of the same area."""
        return math.sqrt(self.row_spacing_mm * self.column_spacing_mm)

    @property
    def finest_mm(self) -> float:
        return min(self.row_spacing_mm, self.column_spacing_mm)

    @property
    def extent_mm(self) -> tuple[float, float]:
        return self.rows * self.row_spacing_mm, self.columns * self.column_spacing_mm

    @property
    def diagonal_mm(self) -> float:
        return math.hypot(*self.extent_mm)

    def resized(self, size: int | tuple[int, int]) -> "ImageGrid":
        """The same field of view on (rows, columns), or with `size` pixels on its longer side."""
        if isinstance(size, tuple):
            rows, columns = size
        else:
            check_count(size, MAX_MATRIX, "pixels a side (--size)")
            rows, columns = (max(1, round(side * size / max(self.shape))) for side in self.shape)
        if (rows, columns) == self.shape:
            return self
        height, width = self.extent_mm
        return ImageGrid(rows, columns, height / max(rows, 1), width / max(columns, 1))


@dataclass(frozen=True)
class Region(ImageGrid):
    """A targeted field, which may lie off the axis."""

    center_mm: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class VolumeGrid:
    """Evenly spaced slices on the pixels of `plane`, whose middle is at z = `center_mm`."""

    plane: ImageGrid
    slices: int
    slice_spacing_mm: float
    center_mm: float = 0.0

    def __post_init__(self) -> None:
        check_count(self.slices, MAX_SLICES, "slices (--depth)")
        check_length(self.slice_spacing_mm, "slice spacing")

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.slices, *self.plane.shape

    def heights_mm(self) -> np.ndarray:
        return self.center_mm + centred_mm(self.slices, self.slice_spacing_mm)

    def index_at(self, height_mm: np.ndarray) -> np.ndarray:
        return (height_mm - self.center_mm) / self.slice_spacing_mm + (self.slices - 1) / 2

    def with_slices(self, kept: range) -> "VolumeGrid":
        """`kept` may reach past either end."""
        shift_mm = (kept.start + kept.stop - self.slices) / 2 * self.slice_spacing_mm
        return replace(self, slices=len(kept), center_mm=self.center_mm + shift_mm)
