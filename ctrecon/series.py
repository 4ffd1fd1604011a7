"""A stack of CT slices with its place in the patient."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.provenance import Provenance
from ctrecon.support.resample import resize
from ctrecon.units import AIR_HU, MAX_HU

Vector = tuple[float, float, float]
Units = Literal["hu", "attenuation"]
Binary = Callable[[np.ndarray, np.ndarray], np.ndarray]

FRAME_OF_REFERENCE = "00200052"  # its UID's key in a header
SAME_POSITION_MM = 0.05
SAME_DIRECTION_COSINE = 0.9999
# So many values of sinograms are held, to take views from them.
HELD_VALUES = 2**26


@dataclass(frozen=True)
class Stack:
    """Equally shaped float32 planes that are loaded one at a time, so memory stays flat.

    It indexes as an array does, loading only the planes that are named.
    """

    shape: tuple[int, int, int]
    load: Callable[[int], np.ndarray] = field(repr=False)
    ndim, dtype = 3, np.dtype(np.float32)

    @staticmethod
    def of(array: np.ndarray) -> "Stack":
        planes = array[None] if array.ndim == 2 else array
        if planes.ndim != 3:
            raise InputError(f"expected an array of 2 or 3 dimensions, not of shape {array.shape}")
        return Stack((planes.shape[0], planes.shape[1], planes.shape[2]), planes.__getitem__)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, int | np.integer):
            return np.asarray(self.load(range(len(self))[index]), dtype=np.float32)
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if isinstance(first, slice):
            return np.asarray(self.select(range(len(self))[first]))[:, *rest]
        if np.ndim(first) > 1 or np.asarray(first).dtype.kind not in "iub":
            return np.asarray(self)[index]
        wanted, places = np.unique(chosen := np.arange(len(self))[first], return_inverse=True)
        return np.asarray(self.select(wanted.tolist()))[places.reshape(np.shape(chosen)), *rest]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.read_into(np.empty(self.shape, dtype or np.float32))

    def read_into(self, array: np.ndarray) -> np.ndarray:
        for index, plane in enumerate(self):
            array[index] = plane
        return array

    def select(self, indices: Sequence[int]) -> "Stack":
        return Stack((len(indices), *self.shape[1:]), lambda index: self[indices[index]])

    def map(
        self, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int] | None = None
    ) -> "Stack":
        """Apply `function`, whose result has `shape`, to each plane as it is loaded."""
        return Stack((len(self), *(shape or self.shape[1:])), lambda index: function(self[index]))

    def pointwise(self, function: Callable[[np.ndarray], np.ndarray]) -> "Stack":
        return self.map(function)

    def select_columns(self, columns: range) -> "Stack":
        return self.map(lambda plane: plane[:, columns], (self.shape[1], len(columns)))

    def by_pixel(self, function: Binary, frame: np.ndarray) -> "Stack":
        """Of sinograms, with the detector's `frame` of (rows, detectors) as the second argument."""
        return Stack(self.shape, lambda row: function(self[row], frame[row]))

    def map_views(self, function: Callable[[int, np.ndarray], np.ndarray], rows: int) -> "Stack":
        """Apply `function` to the number and the values of each view, which then has `rows`."""
        views = self._views()
        shape = len(views), rows, self.shape[2]
        return Stack(shape, lambda view: function(view, views[view])).swapped()

    def _views(self) -> "Stack":
        """As `swapped`, but many are read at once, since each needs every plane."""
        count, views = max(1, HELD_VALUES // (len(self) * self.shape[2])), range(self.shape[1])
        held = lru_cache(1)(lambda start: np.asarray(self.select_lines(views[start:][:count])))
        shape = len(views), len(self), self.shape[2]
        return Stack(shape, lambda view: held(view - view % count)[:, view % count])

    def select_lines(self, lines: Sequence[int]) -> "Stack":
        """Along the second axis."""
        if lines == range(self.shape[1]):
            return self
        chosen = np.array(lines, int)
        return self.map(lambda plane: plane[chosen], (len(lines), self.shape[2]))

    def swapped(self) -> "Stack":
        """With the first two axes swapped: a scanner's views, as sinograms."""
        return _Swapped(
            (self.shape[1], len(self), self.shape[2]),
            lambda line: np.stack([plane[line].copy() for plane in self]),
            self,
        )


@dataclass(frozen=True)
class _Swapped(Stack):
    """Selects from the stored planes, so that loading a part reads each of them once at most."""

    stored: Stack = field(repr=False)

    def read_into(self, array: np.ndarray) -> np.ndarray:
        self.stored.read_into(array.swapaxes(0, 1))
        return array

    def select(self, indices: Sequence[int]) -> Stack:
        return self.stored.select_lines(indices).swapped()

    def pointwise(self, function: Callable[[np.ndarray], np.ndarray]) -> Stack:
        return self.stored.map(function).swapped()

    def select_columns(self, columns: range) -> Stack:
        return self.stored.select_columns(columns).swapped()

    def by_pixel(self, function: Binary, frame: np.ndarray) -> Stack:
        return self.pointwise(lambda view: function(view, frame))

    def select_lines(self, lines: Sequence[int]) -> Stack:
        return self.stored.select(lines).swapped()

    def swapped(self) -> Stack:
        return self.stored

    _views = swapped


@dataclass(frozen=True)
class Plane:
    """Where one slice lies, in DICOM's patient coordinates (LPS).

    It holds the slice's centre rather than its first pixel, so resizing does not change it.
    `row_direction` points along a row, towards later columns, as in ImageOrientationPatient.
    `source_frame` counts from 1, and is given only if the source holds several frames.
    """

    center_mm: Vector
    row_direction: Vector = (1.0, 0.0, 0.0)
    column_direction: Vector = (0.0, 1.0, 0.0)
    thickness_mm: float | None = None
    source_uid: str | None = None
    source_class_uid: str | None = None
    source_frame: int | None = None

    @property
    def normal(self) -> np.ndarray:
        return np.cross(self.row_direction, self.column_direction)

    @property
    def height_mm(self) -> float:
        """The position along the slice normal."""
        return float(self.normal @ self.center_mm)

    def raised(self, height_mm: float, thickness_mm: float) -> "Plane":
        """A new slice, so far along the normal from this one."""
        center = tuple((self.center_mm + height_mm * self.normal).tolist())
        return Plane(center, self.row_direction, self.column_direction, thickness_mm)

    def first_pixel_mm(self, grid: ImageGrid) -> np.ndarray:
        """The centre of the top left pixel: DICOM's ImagePositionPatient."""
        across = (grid.columns - 1) * grid.column_spacing_mm * np.array(self.row_direction)
        down = (grid.rows - 1) * grid.row_spacing_mm * np.array(self.column_direction)
        return np.array(self.center_mm) - (across + down) / 2


def position_tolerance_mm(step_mm: float) -> float:
    """How far a slice may be from its even place, as scanners round positions to 0.1 mm.

    It stays below what a missing slice would cause.
    """
    return max(0.01 * abs(step_mm), min(0.1, 0.2 * abs(step_mm)))


@dataclass(frozen=True)
class EvenStack:
    """The evenly spaced stack, straight along its normal, that comes nearest to some planes."""

    first: Plane
    step_mm: float
    height_error_mm: float
    sideways_error_mm: float

    @staticmethod
    def fit(planes: Sequence[Plane]) -> "EvenStack":
        centers, normal = np.array([plane.center_mm for plane in planes]), planes[0].normal
        middle = centers.mean(axis=0)
        heights, places = (
            (centers - middle) @ normal,
            np.arange(len(planes)) - (len(planes) - 1) / 2,
        )
        step = places @ heights / (places @ places) if len(planes) > 1 else 0.0
        first = replace(planes[0], center_mm=tuple((middle + places[0] * step * normal).tolist()))
        errors = heights - step * places, centers - middle - np.outer(heights, normal)
        return EvenStack(first, float(step), *(float(np.abs(error).max()) for error in errors))

    @property
    def is_even(self) -> bool:
        return self.height_error_mm <= position_tolerance_mm(self.step_mm)

    @property
    def is_straight(self) -> bool:
        return self.sideways_error_mm <= max(0.01, position_tolerance_mm(self.step_mm))


def axial_planes(
    count: int, spacing_mm: float, thickness_mm: float | None = None
) -> tuple[Plane, ...]:
    """Evenly spaced planes for data that do not say where they lie."""
    heights = (index * spacing_mm for index in range(count))
    return tuple(Plane((0.0, 0.0, height), thickness_mm=thickness_mm) for height in heights)


@dataclass(frozen=True)
class Series:
    """Slices of shape (rows, columns), in HU or, if `units` says so, in attenuation per mm.

    `header` holds the patient, study and frame of reference that a derived DICOM series
    keeps, in DICOM's JSON model. It has none of them when the source was not DICOM.
    """

    images: Stack
    grid: ImageGrid
    planes: tuple[Plane, ...]
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)
    units: Units = "hu"
    provenance: Provenance = field(default_factory=Provenance, repr=False)

    def __post_init__(self) -> None:
        expected = (len(self.planes), *self.grid.shape)
        if self.images.shape != expected:
            raise InputError(f"images of shape {self.images.shape} do not fit {expected}")

    def __len__(self) -> int:
        return len(self.planes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.images, dtype)

    def __repr__(self) -> str:
        return f"<Series: {self.extent}>"

    @property
    def extent(self) -> str:
        return f"{len(self)} slice(s) of {self.grid}"

    @property
    def is_placed(self) -> bool:
        """Whether the planes lie in a patient. Those of a bare array are made up."""
        first = replace(self.planes[0], thickness_mm=None)
        return FRAME_OF_REFERENCE in self.header or first != Plane((0, 0, first.height_mm))

    @property
    def has_slice_spacing(self) -> bool:
        """Whether anybody said how far apart the slices are. An array does not."""
        return len(self) == 1 or self.is_placed or self.planes[0].thickness_mm is not None

    def with_record(self, text: str) -> "Series":
        return replace(self, provenance=Provenance.of_record(text))

    def select(self, indices: Sequence[int]) -> "Series":
        planes = tuple(self.planes[index] for index in indices)
        return replace(self, images=self.images.select(indices), planes=planes)

    def reference(self, grid: ImageGrid | None = None, *, max_hu: float = MAX_HU) -> "Series":
        """The slices clipped to air and `max_hu`, then area-averaged to `grid`."""
        target = grid or self.grid
        limits = (AIR_HU, max_hu) if self.units == "hu" else (-np.inf, np.inf)
        images = self.images.map(lambda hu: resize(hu.clip(*limits), target.shape), target.shape)
        return replace(self, images=images, grid=target)

    def resized(self, shape: tuple[int, int]) -> "Series":
        """Area-averaged, over the same field of view."""
        images = self.images.map(lambda image: resize(image, shape), shape)
        return replace(self, images=images, grid=self.grid.resized(shape))

    def aligned_with(self, other: "Series") -> "Series":
        """The slices that lie where those of `other` do, in its order and turned as it is."""
        centers = np.array([plane.center_mm for plane in self.planes])
        # One side may have been evenly spaced to be stored as a volume.
        steps = (EvenStack.fit(side.planes).step_mm for side in (self, other))
        tolerance = SAME_POSITION_MM + min(
            map(position_tolerance_mm, filter(None, steps)), default=0
        )
        indices = []
        for plane in other.planes:
            distances = np.abs(centers - plane.center_mm).max(axis=1)
            if distances.min() > tolerance:
                raise InputError(
                    "the two series do not have slices in the same places; give the result first, "
                    "then its source, and check --series and --slices"
                )
            indices.append(int(distances.argmin()))
        own, wanted = (
            np.array([plane.column_direction, plane.row_direction])
            for plane in (self.planes[indices[0]], other.planes[0])
        )
        cosines, grid = wanted @ own.T, self.grid
        if swapped := abs(cosines[0, 1]) > abs(cosines[0, 0]):
            cosines = cosines[:, ::-1]
            grid = ImageGrid(*grid.shape[::-1], grid.column_spacing_mm, grid.row_spacing_mm)
        if np.abs(cosines.diagonal()).min() < SAME_DIRECTION_COSINE:
            raise InputError("the two series are turned differently")
        flipped = tuple(axis for axis in (0, 1) if cosines[axis, axis] < 0)
        images = self.images.select(indices).map(
            lambda image: np.flip(image.T if swapped else image, flipped), grid.shape
        )
        return replace(self, images=images, grid=grid, planes=other.planes)
