"""Image and scan geometry, in millimetres and with ASTRA's 2-D conventions.

x grows with the column and y falls with the row; the axis of rotation is the image's centre.
At angle a the detector runs along (cos a, sin a) and rays travel along (-sin a, cos a).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrecon.errors import InputError
from ctrecon.support.limits import MAX_DETECTORS, MAX_MATRIX, MAX_VIEWS, check_count

SMALLEST_LENGTH_MM = 1e-7
LARGEST_LENGTH_MM = 1e7
# No scan covers so few degrees: such angles are radians.
LARGEST_RADIANS = 6.3


def _check_length(value_mm: float, what: str) -> None:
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
        _check_length(self.row_spacing_mm, "pixel size")
        _check_length(self.column_spacing_mm, "pixel size")

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def pixel_size_mm(self) -> float:
        """The side of a square pixel of the same area."""
        return math.sqrt(self.row_spacing_mm * self.column_spacing_mm)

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
class FanBeam:
    """A point source. A curved detector is an arc around it, with spacing measured on the arc."""

    source_distance_mm: float
    detector_distance_mm: float
    curved: bool = False

    def __post_init__(self) -> None:
        _check_length(self.source_distance_mm, "source distance")
        if self.detector_distance_mm != 0:
            _check_length(self.detector_distance_mm, "detector distance")

    @property
    def source_to_detector_mm(self) -> float:
        return self.source_distance_mm + self.detector_distance_mm

    @property
    def magnification(self) -> float:
        return self.source_to_detector_mm / self.source_distance_mm


@dataclass(frozen=True)
class ScanGeometry:
    """The rays of one sinogram: parallel beam unless `fan` is given.

    The axis of rotation projects `center_offset_mm` past the middle of the detector row.
    """

    angles_rad: tuple[float, ...]
    detectors: int
    detector_spacing_mm: float
    center_offset_mm: float = 0.0
    fan: FanBeam | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles_rad", tuple(map(float, self.angles_rad)))
        check_count(self.views, MAX_VIEWS, "views")
        check_count(self.detectors, MAX_DETECTORS, "detectors")
        _check_length(self.detector_spacing_mm, "detector spacing")
        if not all(map(math.isfinite, self.angles_rad)):
            raise InputError("every angle must be a finite number")
        if (largest := max(map(abs, self.angles_rad))) > 2 * math.tau:
            raise InputError(
                f"angles_rad reaches {largest:g}, so it probably holds degrees; convert them, "
                "or reduce true radians modulo 2 pi"
            )
        if not abs(self.center_offset_mm) <= self.detectors * self.detector_spacing_mm / 2:
            raise InputError(
                f"a centre offset of {self.center_offset_mm:g} mm puts the axis off the detector; "
                "give it in millimetres from the detector's middle"
            )
        if self.fan and np.abs(self.fan_angles_rad()).max() >= math.pi / 2:
            raise InputError("the fan opens past 180 degrees; check the spacing and distances")

    @property
    def views(self) -> int:
        return len(self.angles_rad)

    @property
    def shape(self) -> tuple[int, int]:
        return self.views, self.detectors

    @property
    def is_clockwise(self) -> bool:
        """Whether the gantry turns clockwise from view to view, as an image is shown."""
        return bool(np.sign(np.diff(self.angles_rad)).sum() < 0)

    @property
    def ray_spacing_mm(self) -> float:
        """The distance between neighbouring rays at the axis of rotation."""
        return self.detector_spacing_mm / (self.fan.magnification if self.fan else 1)

    def detector_positions_mm(self) -> np.ndarray:
        """Each detector's centre, along the detector from where the axis projects."""
        from_middle = np.arange(self.detectors) - (self.detectors - 1) / 2
        return from_middle * self.detector_spacing_mm - self.center_offset_mm

    def fan_angles_rad(self) -> np.ndarray:
        """Each ray's angle from the central ray."""
        if self.fan is None:
            return np.zeros(self.detectors)
        ratio = self.detector_positions_mm() / self.fan.source_to_detector_mm
        return ratio if self.fan.curved else np.arctan(ratio)

    def distances_mm(self) -> np.ndarray:
        """Each ray's signed distance from the axis of rotation."""
        if self.fan is None:
            return self.detector_positions_mm()
        return self.fan.source_distance_mm * np.sin(self.fan_angles_rad())

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Every ray as the line x cos(a) + y sin(a) = s: a and s, each (views, detectors)."""
        normal = np.array(self.angles_rad)[:, None] - self.fan_angles_rad()
        return normal, np.broadcast_to(self.distances_mm(), normal.shape).copy()

    def with_views(self, indices: Sequence[int]) -> "ScanGeometry":
        return replace(self, angles_rad=tuple(self.angles_rad[index] for index in indices))


def even_angles_rad(views: int, arc_deg: float = 180.0) -> tuple[float, ...]:
    """`views` angles from zero over an arc whose end is left out."""
    check_count(views, MAX_VIEWS, "views")
    if not 0 < abs(arc_deg) <= 360:
        raise InputError(f"the arc must be more than 0 and at most 360 degrees, not {arc_deg}")
    if abs(arc_deg) <= LARGEST_RADIANS:
        raise InputError(f"an arc of {arc_deg:g} degrees is probably in radians; give degrees")
    return tuple(math.radians(arc_deg) * view / views for view in range(views))


def angles_from_degrees(angles_deg: Sequence[float]) -> tuple[float, ...]:
    check_count(len(angles_deg), MAX_VIEWS, "angles")
    if len(angles_deg) > 2 and max(map(abs, angles_deg)) <= LARGEST_RADIANS:
        raise InputError(
            f"the angles run from {min(angles_deg):g} to {max(angles_deg):g}, so they are "
            "probably radians; give degrees"
        )
    return tuple(np.radians(np.fmod(angles_deg, 720)))


def covering_geometry(
    grid: ImageGrid, angles_rad: tuple[float, ...], fan: FanBeam | None = None
) -> ScanGeometry:
    """A scan whose rays are a pixel apart at the axis and reach the image's corners."""
    spacing = min(grid.row_spacing_mm, grid.column_spacing_mm)
    half_width = grid.diagonal_mm / 2
    if fan:
        check_source_outside(grid, fan)
        half_fan = math.asin(half_width / fan.source_distance_mm)
        half_width = fan.source_to_detector_mm * (half_fan if fan.curved else math.tan(half_fan))
        spacing *= fan.magnification
    return ScanGeometry(angles_rad, math.ceil(2 * half_width / spacing), spacing, fan=fan)


def check_source_outside(grid: ImageGrid, fan: FanBeam) -> None:
    if fan.source_distance_mm <= grid.diagonal_mm / 2:
        raise InputError(
            f"the source, {fan.source_distance_mm:g} mm from the centre, passes through the image, "
            f"whose corners are {grid.diagonal_mm / 2:.0f} mm out; check --source-distance"
        )
