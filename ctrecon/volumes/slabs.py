"""Running a solver over a scan, in fixed slabs of slices, of which a GPU takes several at once."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.measurement.preparation import Rays, completed, corrected, for_pixel_model
from ctrecon.operators.backends import radon
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.operators.linear import norm, ratio
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser
from ctrecon.scan import Scan
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.support.seeds import slice_key
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.capacity import Capacity
from ctrecon.volumes.uncertainty import calibrated_deviation

LIMITED_ARC_RAD = math.radians(160)
MAX_SLAB_SLICES = 6
MAX_SLAB_VALUES = 2**21
# Slices pull on each other fully up to the first gap, and not at all from the second.
COUPLING_GAPS_MM = (3.0, 6.0)


class Slab(NamedTuple):
    """Solved slices in the scan's units, and for each what was found and how it fits the data."""

    images: np.ndarray
    deviation: np.ndarray
    figures: dict[str, np.ndarray]

    def arrays(self) -> dict[str, np.ndarray]:
        return {"images": self.images, "deviation": self.deviation, **self.figures}

    @staticmethod
    def of(images: np.ndarray, deviation: np.ndarray, **figures: np.ndarray) -> "Slab":
        return Slab(images, deviation, figures)


@dataclass(frozen=True)
class Posed:
    """A slab that is ready to solve, in solver units. `coupling` ties each slice to the next."""

    scan: Scan
    slab: range
    grid: ImageGrid
    geometry: ScanGeometry
    y: np.ndarray
    variance: np.ndarray | None
    coupling: np.ndarray
    findings: dict[str, np.ndarray]

    @property
    def keys(self) -> list[int]:
        return [slice_key(self.scan.planes[index].height_mm) for index in self.slab]

    def is_like(self, other: "Posed") -> bool:
        """Whether they can share a batch. A truncated object widens some slabs and not others."""
        same_operator = (self.grid, self.geometry) == (other.grid, other.geometry)
        return same_operator and (self.variance is None) == (other.variance is None)


def _unwatched(_slices: float) -> None:
    pass


@dataclass
class SlabSolver:
    """`radon` gives each slab's projector, and keeps the last since most slabs share it."""

    scan: Scan
    solver: Solver
    prior: Denoiser | None
    device: torch.device
    samples: int = 1
    seed: int = 0
    backend: str = "auto"
    volume: bool = True
    radon: Callable[..., Radon] = field(default_factory=lambda: lru_cache(1)(radon))
    capacity: Capacity = field(init=False)

    def __post_init__(self) -> None:
        self.capacity = Capacity(self.device)
        if self.solver.supervised:  # its weights are for one detector and no other
            self.scan = self.scan.correcting(binning=1, truncation_correction=False)
        if covered_arc_rad(self.scan.geometry) < LIMITED_ARC_RAD:
            self.solver = self.solver.for_limited_arc()
        # Ideal data are exact for Joseph's kernel alone. ASTRA has it only for parallel CPU scans,
        # and forcing another kernel to meet them exactly would ruin the image.
        if self.scan.ideal and (self.scan.geometry.fan or self.device.type != "cpu"):
            if self.backend == "astra":
                self.scan = replace(self.scan, ideal=False)
            elif self.backend == "auto":
                self.backend = "torch"

    @property
    def runs(self) -> int:
        return max(self.samples, self.solver.runs)

    @property
    def operator(self) -> Radon:
        """That of the scan as it was measured."""
        scan = self.scan
        return self.radon(scan.grid, scan.geometry, backend=self.backend, device=self.device)

    @cached_property
    def slabs(self) -> list[range]:
        """They depend on the scan alone, so shards and resumed runs give the same result."""
        values = _values(self.scan.grid, self.scan.geometry)
        count = math.ceil(len(self.scan) / np.clip(MAX_SLAB_VALUES // values, 1, MAX_SLAB_SLICES))
        edges = [len(self.scan) * index // count for index in range(count + 1)]
        return [range(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def coupling(self) -> np.ndarray:
        """How closely each slice is tied to the next, from 0 to 1."""
        # Bare arrays do not say how far apart their slices are, or that they are neighbours.
        gaps = np.abs(np.diff([plane.height_mm for plane in self.scan.planes]))
        placed = all(plane.thickness_mm or plane.source_uid for plane in self.scan.planes)
        return np.interp(gaps, COUPLING_GAPS_MM, (1, 0)) * (self.volume and placed)

    def prepared(self, sinograms: np.ndarray) -> Rays:
        rays = completed(self.scan, corrected(self.scan, sinograms))
        # A formula gives each pixel by itself, wherever the rest of the object lies.
        return rays if self.solver.fits_model else replace(rays, grid=self.scan.grid)

    def posed(self, slab: range, sinograms: np.ndarray | None = None) -> Posed:
        if sinograms is None:
            sinograms = np.asarray(self.scan.sinograms.select(slab))
        rays = self.prepared(sinograms)
        y, variance = for_pixel_model(self.scan, rays)
        if not self.solver.fits_model:
            y = rays.lines / self.scan.attenuation_per_unit
        coupling = np.append(self.coupling[slab.start : slab.stop - 1], 0)
        y, variance = (
            y.astype(np.float32),
            None if variance is None else variance.astype(np.float32),
        )
        return Posed(
            self.scan, slab, rays.grid, rays.geometry, y, variance, coupling, rays.findings
        )

    def solve(self, slab: range, sinograms: np.ndarray | None = None) -> Slab:
        return next(self.solve_each([self.posed(slab, sinograms)]))[1]

    def solve_each(
        self, slabs: Iterable[Posed], advance: Callable[[float], None] = _unwatched
    ) -> Iterator[tuple[range, Slab]]:
        """In order, and reading only a batch ahead. `advance` is told of progress, in slices."""
        source = iter(slabs)
        waiting: list[Posed] = []

        def solve_batch() -> list[Slab]:
            count = self.slabs_at_once(waiting[0])
            waiting.extend(islice(source, max(0, count - len(waiting))))
            return self.solve_together([*takewhile(waiting[0].is_like, waiting[:count])], advance)

        while waiting := waiting or [*islice(source, 1)]:
            for solved in self.capacity.fitted(solve_batch):
                yield waiting.pop(0).slab, solved

    def slabs_at_once(self, like: Posed) -> int:
        """With all their runs."""
        return max(1, self._slices_at_once(like) // (self.runs * len(like.slab)))

    def _slices_at_once(self, like: Posed) -> int:
        return self.capacity.slices(_values(like.grid, like.geometry))

    def solve_together(
        self, slabs: Sequence[Posed], advance: Callable[[float], None] = _unwatched
    ) -> list[Slab]:
        """Slabs that are alike, of this scan or of others, as one batch."""
        problem, keys = self._problem(slabs), [key for posed in slabs for key in posed.keys]
        at_once = max(1, self._slices_at_once(slabs[0]) // len(keys))
        mean, squares = problem.zeros(), problem.zeros()
        for run, x in enumerate(self._each_run(problem, keys, at_once, advance)):
            change = x - mean
            mean = mean + change / (run + 1)
            squares += change * (x - mean)
        if not mean.isfinite().all():
            raise InputError(
                f"{self.solver.name} diverged; check the scan's geometry and scale, and any --set"
            )
        residuals = _residuals(problem, mean)
        edges = np.cumsum([0, *(len(posed.slab) for posed in slabs)])
        parts = [slice(*ends) for ends in pairwise(edges.tolist())]
        return [
            self._slab(posed, mean[part], squares[part], {k: v[part] for k, v in residuals.items()})
            for posed, part in zip(slabs, parts, strict=True)
        ]

    def _each_run(
        self, problem: Problem, keys: list[int], at_once: int, advance: Callable[[float], None]
    ) -> Iterator[torch.Tensor]:
        def solved(runs: range) -> torch.Tensor:
            slices = len(keys) * len(runs) / self.runs
            batch = replace(
                problem.repeated(len(runs)), advance=lambda part: advance(part * slices)
            )
            noise = Noise(self.seed, [run for run in runs for _ in keys], keys * len(runs))
            return self.solver(batch, self.prior, noise)

        for first in range(0, self.runs, at_once):
            yield from solved(range(self.runs)[first : first + at_once]).split(len(keys))

    def _problem(self, slabs: Sequence[Posed]) -> Problem:
        def tensor(parts: list[np.ndarray]) -> torch.Tensor:
            joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
            return torch.as_tensor(joined, dtype=torch.float32, device=self.device)

        first = slabs[0]
        variances = [posed.variance for posed in slabs if posed.variance is not None]
        coupling = np.concatenate([posed.coupling for posed in slabs])[:-1]
        return Problem(
            tensor([posed.y for posed in slabs]),
            self.radon(first.grid, first.geometry, backend=self.backend, device=self.device),
            tensor(variances) if variances else None,
            tensor([coupling]) if coupling.any() else None,
        )

    def _slab(
        self, posed: Posed, mean: torch.Tensor, squares: torch.Tensor, fit: dict[str, np.ndarray]
    ) -> Slab:
        scan, shape = posed.scan, posed.scan.grid.shape
        hu = scan.units == "hu"
        scale, origin = (HU_PER_UNIT, AIR_HU) if hu else (scan.attenuation_per_unit, 0)
        deviation = np.empty((len(mean), 0, 0), np.float32)
        if self.samples > 1:
            variance = _central(squares.clamp(min=0), shape) / (self.runs - 1)
            deviation = scale * calibrated_deviation(variance)
        return Slab(origin + scale * _central(mean, shape), deviation, posed.findings | fit)


def _values(grid: ImageGrid, geometry: ScanGeometry) -> int:
    """The size of a slice, as an image or as a sinogram."""
    return max(math.prod(grid.shape), math.prod(geometry.shape))


def _central(images: torch.Tensor, shape: tuple[int, int]) -> np.ndarray:
    top, left = ((have - want) // 2 for have, want in zip(images.shape[-2:], shape, strict=True))
    return images[..., top : top + shape[0], left : left + shape[1]].cpu().numpy()


def _residuals(problem: Problem, x: torch.Tensor) -> dict[str, np.ndarray]:
    """The misfit relative to the data, and its root mean square in each ray's deviations."""
    residual = problem.residual(x)
    relative = ratio(norm(residual), norm(problem.y)).flatten().cpu().numpy()
    over_noise = np.full_like(relative, np.nan)
    if problem.variance is not None:
        over_noise = ratio(residual**2, problem.variance).mean(dim=(1, 2)).sqrt().cpu().numpy()
    return {"relative_residual": relative, "residual_over_noise": over_noise}
