"""Running a solver over a scan, in fixed tiles, of which a GPU takes several at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice, takewhile
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ctrecon.calibration.rays import completed, corrected, joined_rows
from ctrecon.calibration.views import joined_views, with_views_joined
from ctrecon.errors import InputError
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.backends import radon
from ctrecon.operators.linear import norm, ratio
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser
from ctrecon.scan import Scan
from ctrecon.solvers.grain import GRAIN_RUN, with_noise_left
from ctrecon.solvers.metal import with_metal_refitted
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.capacity import Capacity
from ctrecon.volumes.field import narrowed
from ctrecon.volumes.neighbours import has_places
from ctrecon.volumes.posing import Posed, joined, pose
from ctrecon.volumes.tiles import Tile, TileReader, slice_values


class Solved(NamedTuple):
    """Solved slices in the scan's units, and for each what was found and how it fits the data."""

    images: np.ndarray
    deviation: np.ndarray
    figures: dict[str, np.ndarray]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"images": self.images, "deviation": self.deviation, **self.figures}

    @staticmethod
    def of(images: np.ndarray, deviation: np.ndarray, **figures: np.ndarray) -> "Solved":
        return Solved(images, deviation, figures)


class Estimator(Protocol):
    """Gives each slice's deviation, from the mean and variance of its runs and `runs` more."""

    runs: int

    def __call__(
        self, job: "TileSolver", problem: Problem, keys: list[int], *found: torch.Tensor
    ) -> np.ndarray: ...


def _unwatched(_slices: float) -> None:
    pass


@dataclass
class TileSolver:
    """`radon` gives each tile's projector, and keeps the last since most tiles share it."""

    scan: Scan
    solver: Solver
    prior: Denoiser | None
    device: torch.device
    samples: int = 1
    seed: int = 0
    backend: str = "auto"
    volume: bool = True
    radon: Callable[..., Radon] = field(default_factory=lambda: lru_cache(1)(radon))
    deviation: Estimator | None = None
    capacity: Capacity = field(init=False)

    def __post_init__(self) -> None:
        self.capacity = Capacity(self.device)
        if self.solver.supervised:  # its weights are for one detector and no other
            self.scan = self.scan.correcting(binning=1, truncation_correction=False)
        # Ideal data are exact for Joseph's kernel alone. ASTRA has it only for parallel CPU scans,
        # and forcing another kernel to meet them exactly would ruin the image.
        if self.scan.noise.ideal and (self.scan.geometry.fan or self.device.type != "cpu"):
            if self.backend == "astra":
                self.scan = replace(self.scan, noise=replace(self.scan.noise, ideal=False))
            elif self.backend == "auto":
                self.backend = "torch"

    @property
    def runs(self) -> int:
        return max(self.samples, self.solver.runs)

    @property
    def operator(self) -> Radon:
        """That of the scan as it was measured."""
        return self._projector(self.scan.domain, self.scan.geometry)

    def _projector(self, grid: ImageGrid | VolumeGrid, geometry: ScanGeometry, **own: Any) -> Radon:
        """One that has options of its `own` serves a single tile, and is not kept."""
        make = radon if own else self.radon
        return make(grid, geometry, backend=self.backend, device=self.device, **own)

    def posed(self, tile: Tile, sinograms: np.ndarray | None = None) -> Posed:
        """`sinograms` are those of the tile, if they have been read."""
        scan, part = self.scan, tile.part_of(self.scan)
        lines = np.asarray(part.sinograms) if sinograms is None else sinograms
        rays, whole = corrected(part, lines, joined_rows(scan)), scan.surround or scan.grid
        if self.solver.uses_prior:  # the others would lose up to half a dB
            rays = with_views_joined(rays, joined_views(scan))
        rays = completed(replace(part, grid=whole), replace(rays, grid=whole))
        couples, fits_model = self.volume and has_places(scan), self.solver.fits_model
        if fits_model and np.any(rays.findings.get("overfills_grid", False)):
            raise InputError(
                f"the object reaches beyond the image's {min(whole.extent_mm):.4g} mm, and "
                f"{self.solver.name} would draw all of it inside; raise --size or --pixel-size, "
                "and give --fov for a small field"
            )
        posed = pose(scan, tile, rays, self._projector, fits_model=fits_model, couples=couples)
        if not (scan.surround and fits_model):
            return posed
        noise = Noise(self.seed, 0, posed.keys)
        return narrowed(
            posed, self.solver(joined([posed], self.device), self.prior, noise), scan.grid
        )

    def reader(self, tiles: Sequence[Tile]) -> TileReader:
        return TileReader(self.scan, tiles)

    def solve(self, tile: Tile) -> Solved:
        return next(self.solve_each([self.posed(tile)]))[1]

    def solve_each(
        self, tiles: Iterable[Posed], advance: Callable[[float], None] = _unwatched
    ) -> Iterator[tuple[Tile, Solved]]:
        """In order, and reading only a batch ahead. `advance` is told of progress, in slices."""
        source = iter(tiles)
        waiting: list[Posed] = []

        def solve_batch() -> list[Solved]:
            first, count = waiting[0], self.tiles_at_once(waiting[0])
            waiting.extend(islice(source, max(0, count - len(waiting))))
            others = takewhile(first.can_join, waiting[1:count])
            return self.solve_together([first, *others], advance)

        while waiting := waiting or [*islice(source, 1)]:
            for solved in self.capacity.fitted(solve_batch):
                yield waiting.pop(0).tile, solved

    def tiles_at_once(self, like: Posed) -> int:
        """With all their runs."""
        fitting = self._slices_at_once(like) // (self.runs * len(like.keys))
        return max(1, fitting) if like.can_join(like) else 1

    def _slices_at_once(self, like: Posed) -> int:
        return self.capacity.slices(slice_values(like.operator.grid, like.operator.geometry))

    def solve_together(
        self, tiles: Sequence[Posed], advance: Callable[[float], None] = _unwatched
    ) -> list[Solved]:
        """Tiles that can be joined, of this scan or of others, as one problem."""
        problem, keys = joined(tiles, self.device), [key for posed in tiles for key in posed.keys]
        at_once = max(1, self._slices_at_once(tiles[0]) // len(keys))
        all_runs = self.runs + (self.deviation.runs if self.deviation else 0)
        a_run = sum(len(posed.places) for posed in tiles) / all_runs
        problem = replace(problem, advance=lambda share: advance(share * a_run))
        mean, squares = problem.zeros(), problem.zeros()
        for run, x in enumerate(self._each_run(problem, keys, at_once)):
            change = x - mean
            mean = mean + change / (run + 1)
            squares += change * (x - mean)
        if not mean.isfinite().all():
            raise InputError(
                f"{self.solver.name} diverged; check the scan's geometry and scale, and any --set"
            )
        deviation = np.empty((len(keys), 0, 0))
        if self.deviation:
            variance = squares.clamp(min=0) / (self.runs - 1)
            deviation = self.deviation(self, problem, keys, mean, variance)
        if self.scan.units == "hu":
            mean = with_metal_refitted(problem, mean)
        grain = Noise(self.seed, GRAIN_RUN, keys)
        shown = with_noise_left(problem, mean, self.solver.strength, grain)
        whole = Solved(shown[0].cpu().numpy(), deviation, _residuals(problem, mean, tiles[0]))
        starts = np.cumsum([0, *(len(posed.keys) for posed in tiles[:-1])])
        return [self._own(whole, *pair) for pair in zip(tiles, starts, strict=True)]

    def _each_run(self, problem: Problem, keys: list[int], at_once: int) -> Iterator[torch.Tensor]:
        def solved(runs: range) -> torch.Tensor:
            batch = problem.repeated(len(runs))
            batch = replace(batch, advance=lambda share: problem.advance(share * len(runs)))
            noise = Noise(self.seed, [run for run in runs for _ in keys], keys * len(runs))
            return self.solver(batch, self.prior, noise)

        for first in range(0, self.runs, at_once):
            yield from solved(range(self.runs)[first : first + at_once]).split(1)

    def _own(self, whole: Solved, posed: Posed, start: int) -> Solved:
        """A tile's slices in the scan's units, without their overlap or a widened image's rim."""
        scan, places = self.scan, start + np.array(posed.places)
        hu = scan.units == "hu"
        scale, origin = (HU_PER_UNIT, AIR_HU) if hu else (scan.attenuation_per_unit, 0)
        rows, columns = scan.grid.shape
        top, left = np.subtract(posed.operator.grid.shape, scan.grid.shape) // 2
        kept = places, slice(top, top + rows), slice(left, left + columns)
        figures = posed.findings | {name: values[places] for name, values in whole.figures.items()}
        return Solved(origin + scale * whole.images[kept], scale * whole.deviation[kept], figures)


def _residuals(problem: Problem, x: torch.Tensor, like: Posed) -> dict[str, np.ndarray]:
    """The misfit relative to the data, and its root mean square in each ray's deviations."""
    y = problem.as_batch(problem.y)
    relative = over_noise = np.full(len(y), np.nan, np.float32)
    if like.explains_rays:
        residual = problem.as_batch(problem.residual(x))
        relative = ratio(norm(residual), norm(y)).flatten().cpu().numpy()
        if problem.variance is not None:
            squared = ratio(residual**2, problem.as_batch(problem.variance))
            over_noise = squared.flatten(1).mean(dim=1).sqrt().cpu().numpy()
    found = {"relative_residual": relative, "residual_over_noise": over_noise}
    return {name: values.repeat(x.shape[1] // len(y)) for name, values in found.items()}
