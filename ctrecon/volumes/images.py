"""The method stage for images: their tiles are posed with the identity as the operator."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ctrecon.operators.identity import Identity
from ctrecon.priors.denoiser import Denoiser
from ctrecon.series import SAME_POSITION_MM, Series, Stack
from ctrecon.solvers.grain import with_noise_left
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.seeds import slice_key
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.solving import Solved
from ctrecon.volumes.tiles import Tile

# A slice further away than this shows too little of the same anatomy.
NEIGHBOUR_MM = 6.0


@dataclass(frozen=True)
class ImageJob:
    """`work` gives a part of the series its new HU."""

    series: Series
    work: Callable[[Series], np.ndarray]

    def reader(self, tiles: Sequence[Tile]) -> Callable[[Tile], np.ndarray]:
        return lambda tile: np.asarray(self.series.images.select(tile.rows))

    def posed(self, tile: Tile, hu: np.ndarray) -> tuple[Tile, Series]:
        return tile, replace(self.series.select(tile.rows), images=Stack.of(hu))

    def solve_each(
        self, tiles: Iterable[tuple[Tile, Series]], advance: Callable[[float], None]
    ) -> Iterator[tuple[Tile, Solved]]:
        for tile, part in tiles:
            own = slice(tile.slices.start - tile.rows.start, tile.slices.stop - tile.rows.start)
            given, found = part.images[own], self.work(part)[own]
            sizes = (np.linalg.norm(each, axis=(1, 2)) for each in (found - given, given - AIR_HU))
            figures = {"relative_residual": next(sizes) / np.maximum(next(sizes), 1)}
            advance(len(found))
            yield tile, Solved(found, np.empty((len(found), 0, 0)), figures)


def are_neighbours(series: Series) -> np.ndarray:
    """Of each slice and the next. A bare array does not say how far apart its slices are."""
    gaps_mm = np.abs(np.diff([plane.height_mm for plane in series.planes]))
    return (gaps_mm > SAME_POSITION_MM) & (gaps_mm <= NEIGHBOUR_MM) & series.has_slice_spacing


def denoised(
    series: Series,
    solver: Solver,
    prior: Denoiser | None,
    device: torch.device,
    *,
    couples: bool = True,
) -> np.ndarray:
    hu = np.asarray(series.images)
    y = torch.as_tensor((hu - AIR_HU) / HU_PER_UNIT, device=device)[None]
    is_near = are_neighbours(series) & couples
    neighbours = y.new_tensor(np.outer(is_near, (1, 0, 0))) if is_near.any() else None
    problem = Problem(y, Identity(series.grid.shape), neighbours=neighbours)
    noise = Noise(0, 0, [slice_key(plane.height_mm) for plane in series.planes])
    x = with_noise_left(problem, solver(problem, prior, noise), solver.strength, noise)
    # As a change, so that what is left alone keeps its value to the last bit.
    return hu + HU_PER_UNIT * (x - y)[0].cpu().numpy()
