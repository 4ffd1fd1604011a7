"""Sinograms with all that is needed to reconstruct them and put the result in its place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.scanner import Corrections
from ctrecon.series import Plane, Series, Stack, Units
from ctrecon.units import AIR_HU, HU_PER_UNIT, WATER_ATTENUATION_PER_MM


@dataclass(frozen=True)
class Scan:
    """Line integrals of attenuation, (slices, views, detectors); a dead ray is NaN.

    `photons` is the count a ray in air: infinite for no noise, None if it must be estimated.
    `ideal` says that the solver's own operator made the data from an image on `grid`.
    `source_pixel_size_mm` is that of the image that a simulation projected.
    `faultless` says that it was simulated with no fault of a real scanner, so none is sought.
    `corrections` say how to prepare the rays for solving, and are not stored.
    The other fields describe the series to reconstruct.
    """

    sinograms: Stack
    geometry: ScanGeometry
    grid: ImageGrid
    planes: tuple[Plane, ...]
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)
    units: Units = "hu"
    photons: float | None = None
    ideal: bool = False
    source_pixel_size_mm: float | None = None
    water_attenuation_per_mm: float = WATER_ATTENUATION_PER_MM
    faultless: bool = False
    corrections: Corrections = field(default_factory=Corrections)

    def __post_init__(self) -> None:
        expected = (len(self.planes), *self.geometry.shape)
        if self.sinograms.shape != expected:
            raise InputError(
                f"the sinograms have shape {self.sinograms.shape}, but the geometry has "
                f"(slices, views, detectors) = {expected}"
            )
        if self.photons is not None and not self.photons >= 1:
            raise InputError(f"photons must be at least 1, not {self.photons}")
        if not 0 < self.water_attenuation_per_mm < np.inf:
            raise InputError("the attenuation of water must be positive")

    def __len__(self) -> int:
        return len(self.planes)

    @property
    def attenuation_per_unit(self) -> float:
        """The attenuation per millimetre that the solvers' 1 stands for."""
        return self.water_attenuation_per_mm * HU_PER_UNIT / -AIR_HU

    def correcting(self, **changes: object) -> "Scan":
        return replace(self, corrections=self.corrections.model_copy(update=changes))

    def select(self, indices: Sequence[int]) -> "Scan":
        planes = tuple(self.planes[index] for index in indices)
        return replace(self, sinograms=self.sinograms.select(indices), planes=planes)

    def with_views(self, count: int) -> "Scan":
        """Keep `count` views, spread evenly over the scan's angles."""
        views = self.geometry.views
        if not 1 <= count <= views:
            raise InputError(f"--views must be between 1 and the scan's {views}, not {count}")
        angles = np.array(self.geometry.angles_rad)
        order = np.argsort(angles, kind="stable")
        if self.geometry.fan is None and np.ptp(angles) > np.pi:
            # Opposite parallel views repeat each other, so spread over the half turn.
            order = np.argsort((angles - angles.min()) % np.pi, kind="stable")
        kept = sorted(order[np.arange(count) * views // count])
        geometry = self.geometry.with_views(kept)
        sinograms = self.sinograms.map(lambda sinogram: sinogram[kept], geometry.shape)
        return replace(self, sinograms=sinograms, geometry=geometry)

    def series(self, images: Stack) -> Series:
        return Series(images, self.grid, self.planes, self.header, self.units)

    def placement(self) -> Series:
        """The series to reconstruct, all zeros: for what needs its geometry and header alone."""
        return self.series(
            Stack((len(self), *self.grid.shape), lambda _: np.zeros(self.grid.shape))
        )
