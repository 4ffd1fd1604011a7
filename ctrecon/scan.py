"""Sinograms with all that is needed to reconstruct them and put the result in its place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import FEWEST_HELIX_VIEWS, ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.scanner import Calibration
from ctrecon.series import SAME_POSITION_MM, Plane, Series, Stack, Units
from ctrecon.units import AIR_HU, HU_PER_UNIT, WATER_ATTENUATION_PER_MM


@dataclass(frozen=True)
class Depth:
    """The z of a cone's slices, which rises along their normal in whole steps of `spacing_mm`."""

    spacing_mm: float
    heights_mm: tuple[float, ...]

    @staticmethod
    def of(volume: VolumeGrid) -> "Depth":
        return Depth(volume.slice_spacing_mm, tuple(volume.heights_mm().tolist()))


@dataclass(frozen=True)
class NoiseModel:
    """How far the rays can be trusted.

    `photons` is the count a ray in air: infinite for no noise, None if it must be estimated.
    `exposure` gives that count for each of (1, views, detectors) instead, and is not stored.
    `ideal` says that the solver's own operator made the rays from an image on the scan's grid.
    `source_pixel_size_mm` is that of the image that they were projected from, if they were.
    """

    photons: float | None = None
    exposure: Stack | None = None
    ideal: bool = False
    source_pixel_size_mm: float | None = None

    def __post_init__(self) -> None:
        if self.photons is not None and not self.photons >= 1:
            raise InputError(f"photons must be at least 1, not {self.photons}")

    def select_views(self, views: Sequence[int]) -> "NoiseModel":
        return replace(self, exposure=self.exposure and self.exposure.select_lines(views))


class Matrix(NamedTuple):
    """What was asked of a grid that otherwise follows the detector."""

    size: int | tuple[int, int] | None
    pixel_size_mm: float | None


@dataclass(frozen=True)
class Scan:
    """Line integrals of attenuation, (detector rows, views, detectors); a dead ray is NaN.

    Each row sees one of the `planes`, unless the rays cross slices, as a cone's do. Then `depth`
    says where those lie. `grid`, `planes`, `header` and `units` describe the series to reconstruct.
    `faultless` says that the rays have no fault of a real scanner, so that none is sought.
    Unless the scan `is_sized`, its lengths count detectors and not millimetres.
    If `grid` is a targeted field, `surround` holds the whole patient. `assumed` names the fields of
    a calibration that nobody stated, and "depth" if the slices follow the beam. The last five
    fields are not stored.
    """

    sinograms: Stack
    geometry: ScanGeometry
    grid: ImageGrid
    planes: tuple[Plane, ...]
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)
    units: Units = "hu"
    noise: NoiseModel = field(default_factory=NoiseModel)
    water_attenuation_per_mm: float = WATER_ATTENUATION_PER_MM
    depth: Depth | None = None
    is_simulated: bool = False
    faultless: bool = False
    is_sized: bool = True
    matrix: Matrix | None = None
    surround: ImageGrid | None = None
    assumed: frozenset[str] = frozenset()
    calibration: Calibration = field(default_factory=Calibration)

    def __post_init__(self) -> None:
        cone, heights = self.geometry.cone, self.depth.heights_mm if self.depth else ()
        if len(heights) != (len(self.planes) if cone else 0) or (np.diff(heights) <= 0).any():
            raise InputError("a cone's scan, and no other, has a rising height for each slice")
        expected = (cone.rows if cone else len(self.planes), *self.geometry.shape)
        if self.sinograms.shape != expected:
            raise InputError(
                f"the sinograms have shape {self.sinograms.shape}, but the geometry has "
                f"({'rows' if cone else 'slices'}, views, detectors) = {expected}"
            )
        if not 0 < self.water_attenuation_per_mm < np.inf:
            raise InputError("the attenuation of water must be positive")

    def __len__(self) -> int:
        return len(self.planes)

    def __repr__(self) -> str:
        return f"<Scan: {self.geometry}, for {len(self)} slice(s) of {self.grid}>"

    @property
    def attenuation_per_unit(self) -> float:
        """The attenuation per millimetre that the solvers' 1 stands for."""
        return self.water_attenuation_per_mm * HU_PER_UNIT / -AIR_HU

    def facts(self) -> dict[str, str]:
        """For a result's provenance."""
        counted = {None: "estimated", math.inf: "infinite"}.get(self.noise.photons)
        photons = "the scanner's" if self.noise.exposure else counted or f"{self.noise.photons:g}"
        return self.geometry.facts() | {"photons": photons, "ideal": str(self.noise.ideal)}

    def correcting(self, **changes: object) -> "Scan":
        return replace(self, calibration=self.calibration.model_copy(update=changes))

    @property
    def crosses_slices(self) -> bool:
        """A cone's rays do. Otherwise each row of the detector sees one slice."""
        return self.depth is not None

    @property
    def domain(self) -> ImageGrid | VolumeGrid:
        """What one row of rays, or a cone's all, passes through."""
        return self.volume if self.crosses_slices else self.grid

    @property
    def volume(self) -> VolumeGrid:
        """From a cone's first slice to its last."""
        assert self.depth is not None
        first, last = self.depth.heights_mm[0], self.depth.heights_mm[-1]
        slices = round((last - first) / self.depth.spacing_mm) + 1
        return VolumeGrid(self.grid, slices, self.depth.spacing_mm, (first + last) / 2)

    def places_in(self, volume: VolumeGrid) -> list[int]:
        assert self.depth is not None
        return volume.index_at(np.array(self.depth.heights_mm)).round().astype(int).tolist()

    def into(self, volume: VolumeGrid) -> "Scan":
        """With other slices to make of a cone's rays. Those that it had keep their planes."""
        assert self.depth is not None
        own, spacing = np.array(self.depth.heights_mm), volume.slice_spacing_mm
        is_alike = math.isclose(spacing, self.depth.spacing_mm, rel_tol=1e-4)

        def plane(height: float) -> Plane:
            nearest = int(np.abs(own - height).argmin())
            if is_alike and abs(own[nearest] - height) < SAME_POSITION_MM:
                return self.planes[nearest]
            return self.planes[nearest].raised(height - own[nearest], spacing)

        depth, shift = Depth.of(volume), float(volume.index_at(own[0]))
        is_aligned = is_alike and abs(shift - round(shift)) < 1e-3
        noise = replace(self.noise, ideal=self.noise.ideal and is_aligned)
        return replace(self, planes=tuple(map(plane, depth.heights_mm)), depth=depth, noise=noise)

    def select(self, indices: Sequence[int]) -> "Scan":
        planes = tuple(self.planes[index] for index in indices)
        if self.depth is None:
            sinograms, geometry = self.sinograms.select(indices), self.geometry.of_slices(indices)
            return replace(self, sinograms=sinograms, geometry=geometry, planes=planes)
        heights = tuple(self.depth.heights_mm[index] for index in indices)
        return replace(self, planes=planes, depth=replace(self.depth, heights_mm=heights))

    def select_rows(self, rows: range) -> "Scan":
        """Of a cone's detector."""
        if (cone := self.geometry.cone) is None:
            return self
        geometry = replace(self.geometry, cone=cone.with_rows(rows))
        return replace(self, sinograms=self.sinograms.select(rows), geometry=geometry)

    def select_views(self, views: Sequence[int]) -> "Scan":
        if views == range(self.geometry.views):
            return self
        return replace(
            self,
            sinograms=self.sinograms.select_lines(views),
            geometry=self.geometry.with_views(views),
            noise=self.noise.select_views(views),
            calibration=self.calibration.with_views(views),
        )

    def with_views(self, count: int) -> "Scan":
        """Keep `count` views, spread evenly over the scan's angles, or over a helix's turn."""
        geometry, views = self.geometry, self.geometry.views
        if geometry.is_helical:
            a_turn = (views - 1) * math.tau / np.ptp(geometry.turned_rad)
            if not FEWEST_HELIX_VIEWS <= count <= round(a_turn):
                raise InputError(f"--views must be from 3 to a turn's {a_turn:.0f}, not {count}")
            wanted = np.arange(0, views - 0.5, max(1, a_turn / count))
            return self.select_views(wanted.round().astype(int).tolist())
        if not 1 <= count <= views:
            raise InputError(f"--views must be between 1 and the scan's {views}, not {count}")
        angles = np.array(geometry.angles_rad)
        order = np.argsort(angles, kind="stable")
        if geometry.fan is None and np.ptp(angles) > np.pi:
            # Opposite parallel views repeat each other, so spread over the half turn.
            order = np.argsort((angles - angles.min()) % np.pi, kind="stable")
        return self.select_views(sorted(order[np.arange(count) * views // count].tolist()))

    def series(self, images: Stack) -> Series:
        grid = ImageGrid(*self.grid.shape, self.grid.row_spacing_mm, self.grid.column_spacing_mm)
        return Series(images, grid, self.planes, self.header, self.units)

    def placement(self) -> Series:
        """The series to reconstruct, all zeros: for what needs its geometry and header alone."""
        return self.series(
            Stack((len(self), *self.grid.shape), lambda _: np.zeros(self.grid.shape))
        )
