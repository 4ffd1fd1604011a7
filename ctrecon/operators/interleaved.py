"""The Radon transform of slices that have angles of their own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.operators import filters
from ctrecon.operators.linear import Map
from ctrecon.operators.transform import Radon

Projector = Callable[[ImageGrid, ScanGeometry], Radon]


class InterleavedRadon(Radon):
    """The items of a batch take the geometry's `turns_rad` in turn, as a scan's slices do."""

    def __init__(self, grid: ImageGrid, geometry: ScanGeometry, projector: Projector) -> None:
        super().__init__(grid, geometry)
        turns, self._projector = geometry.turns_rad, projector
        self._period = next(n for n in range(1, len(turns) + 1) if _repeats(turns, n))
        self._parts = [projector(grid, geometry.of_slices([k])) for k in range(self._period)]
        self.backend = self._parts[0].backend

    def at_angles(self, angles_rad: tuple[float, ...]) -> Self:
        return type(self)(self.grid, replace(self.geometry, angles_rad=angles_rad), self._projector)

    def on_plane(self, grid: ImageGrid) -> Radon:
        return InterleavedRadon(grid, self.geometry, self._projector)

    def forward(self, x: Tensor) -> Tensor:
        return self._each([part.forward for part in self._parts], x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each([part.adjoint for part in self._parts], y)

    def approximate_inverse(self, y: Tensor) -> Tensor:
        return self._each([part.approximate_inverse for part in self._parts], y)

    def _fbp(self, y: Tensor, filter: filters.FilterName) -> Tensor:
        return self._each([partial(part.fbp, filter=filter) for part in self._parts], y)

    def preconditioner(self, damping: Tensor) -> Map:
        own = zip(self._parts, self._places(damping), strict=False)
        return partial(self._each, [part.preconditioner(damping[at]) for part, at in own])

    def _places(self, batch: Tensor) -> list[Tensor]:
        """Of each part's items."""
        if (key := (len(batch), batch.device)) not in self._cache:
            kinds = torch.arange(len(batch)) % len(self.geometry.turns_rad) % self._period
            places = (torch.where(kinds == kind)[0] for kind in range(int(kinds.max()) + 1))
            self._cache[key] = [at.to(batch.device) for at in places]
        return self._cache[key]

    def _each(self, maps: list[Map], batch: Tensor) -> Tensor:
        places = self._places(batch)
        mapped = torch.cat([apply(batch[at]) for apply, at in zip(maps, places, strict=False)])
        return torch.empty_like(mapped).index_copy_(0, torch.cat(places), mapped)


def _repeats(turns: tuple[tuple[float, ...], ...], period: int) -> bool:
    return turns[period:] == turns[: len(turns) - period]
