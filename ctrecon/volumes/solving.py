"""Running a solver over a scan, in fixed blocks, of which a GPU takes several at once."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import islice, pairwise, takewhile
from typing import NamedTuple, Protocol

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.geometry import VolumeGrid
from ctrecon.measurement.preparation import completed, corrected, joined_rows, scatter_of
from ctrecon.operators.backends import radon
from ctrecon.operators.cone import ConeRadon, depth_bins
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.operators.linear import norm, ratio
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser
from ctrecon.scan import Scan
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.units import AIR_HU, HU_PER_UNIT
from ctrecon.volumes.blocks import Block, blocks_of, slice_values
from ctrecon.volumes.capacity import Capacity
from ctrecon.volumes.posing import Posed, pose

LIMITED_ARC_RAD = math.radians(160)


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
    """Gives a batch's deviation, as slices, from its runs' mean and variance and `runs` more."""

    runs: int

    def __call__(
        self, job: "BlockSolver", blocks: Sequence[Posed], problem: Problem, *found: torch.Tensor
    ) -> np.ndarray: ...


def _unwatched(_slices: float) -> None:
    pass


@dataclass
class BlockSolver:
    """`radon` gives each block's projector, and keeps the last since most blocks share it."""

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
        is_limited = covered_arc_rad(self.scan.geometry) < LIMITED_ARC_RAD
        self.solver = self.solver.suited(
            self.prior, limited_arc=is_limited, cone=bool(self.scan.depth)
        )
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
        grid = scan.volume if scan.depth else scan.grid
        return self.radon(grid, scan.geometry, backend=self.backend, device=self.device)

    @cached_property
    def blocks(self) -> list[Block]:
        return blocks_of(self.scan)

    @cached_property
    def _couples(self) -> bool:
        # Bare arrays do not say how far apart their slices are, or that they are neighbours.
        placed = all(plane.thickness_mm or plane.source_uid for plane in self.scan.planes)
        return self.volume and placed

    @cached_property
    def _scatter(self) -> tuple[float, float] | None:
        return scatter_of(self.scan)

    def part(self, block: Block) -> Scan:
        return self.scan.select(block.slices).select_views(block.views).select_rows(block.rows)

    def posed(self, block: Block, sinograms: np.ndarray | None = None) -> Posed:
        """`sinograms` are those of its `part`, if they have been read."""
        scan = self.part(block)
        lines = np.asarray(scan.sinograms) if sinograms is None else sinograms
        rays = completed(scan, corrected(scan, lines, joined_rows(self.scan), self._scatter))
        return pose(scan, block, rays, fits_model=self.solver.fits_model, couples=self._couples)

    def solve(self, block: Block) -> Solved:
        return next(self.solve_each([self.posed(block)]))[1]

    def solve_each(
        self, blocks: Iterable[Posed], advance: Callable[[float], None] = _unwatched
    ) -> Iterator[tuple[Block, Solved]]:
        """In order, and reading only a batch ahead. `advance` is told of progress, in slices."""
        source = iter(blocks)
        waiting: list[Posed] = []

        def solve_batch() -> list[Solved]:
            count = self.blocks_at_once(waiting[0])
            waiting.extend(islice(source, max(0, count - len(waiting))))
            return self.solve_together([*takewhile(waiting[0].is_like, waiting[:count])], advance)

        while waiting := waiting or [*islice(source, 1)]:
            for solved in self.capacity.fitted(solve_batch):
                yield waiting.pop(0).block, solved

    def blocks_at_once(self, like: Posed) -> int:
        """With all their runs. Each block of a cone has an operator of its own."""
        fitting = self._slices_at_once(like) // (self.runs * len(like.keys))
        return 1 if like.geometry.cone else max(1, fitting)

    def _slices_at_once(self, like: Posed) -> int:
        plane = like.grid.plane if isinstance(like.grid, VolumeGrid) else like.grid
        return self.capacity.slices(slice_values(plane, like.geometry))

    def solve_together(
        self, blocks: Sequence[Posed], advance: Callable[[float], None] = _unwatched
    ) -> list[Solved]:
        """Blocks that are alike, of this scan or of others, as one batch."""
        problem, keys = self.problem(blocks), [key for posed in blocks for key in posed.keys]
        at_once = max(1, self._slices_at_once(blocks[0]) // len(keys))
        all_runs = self.runs + (self.deviation.runs if self.deviation else 0)
        a_run = sum(len(posed.places) for posed in blocks) / all_runs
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
        residuals = self._residuals(problem, mean, len(keys))
        images, deviation = problem.slices(mean).cpu().numpy(), np.empty((len(keys), 0, 0))
        if self.deviation:
            variance = squares.clamp(min=0) / (self.runs - 1)
            deviation = self.deviation(self, blocks, problem, mean, variance)
        edges = np.cumsum([0, *(len(posed.keys) for posed in blocks)])
        parts = [slice(*ends) for ends in pairwise(edges.tolist())]
        return [
            self._solved(posed, images[at], deviation[at], {k: v[at] for k, v in residuals.items()})
            for posed, at in zip(blocks, parts, strict=True)
        ]

    def _each_run(self, problem: Problem, keys: list[int], at_once: int) -> Iterator[torch.Tensor]:
        def solved(runs: range) -> torch.Tensor:
            batch = problem.repeated(len(runs))
            batch = replace(batch, advance=lambda share: problem.advance(share * len(runs)))
            noise = Noise(self.seed, [run for run in runs for _ in keys], keys * len(runs))
            return self.solver(batch, self.prior, noise)

        for first in range(0, self.runs, at_once):
            yield from solved(range(self.runs)[first : first + at_once]).split(len(problem.y))

    def problem(self, blocks: Sequence[Posed]) -> Problem:
        def tensor(parts: list[np.ndarray]) -> torch.Tensor:
            joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
            return torch.as_tensor(joined, dtype=torch.float32, device=self.device)

        variances = [posed.variance for posed in blocks if posed.variance is not None]
        coupling = np.concatenate([posed.coupling for posed in blocks])[:-1]
        return Problem(
            tensor([posed.y for posed in blocks]),
            self.operator_of(blocks[0]),
            tensor(variances) if variances else None,
            tensor([coupling]) if coupling.any() else None,
        )

    def operator_of(self, posed: Posed) -> Radon:
        if not isinstance(posed.grid, VolumeGrid):
            return self.radon(posed.grid, posed.geometry, backend=self.backend, device=self.device)
        bins = depth_bins(self.scan.volume, self.scan.geometry) if self.scan.ideal else None
        return ConeRadon(posed.grid, posed.geometry, posed.used, bins)

    def _residuals(self, problem: Problem, x: torch.Tensor, slices: int) -> dict[str, np.ndarray]:
        """The misfit relative to the data, and its root mean square in each ray's deviations."""
        relative = over_noise = np.full(len(x), np.nan, np.float32)
        # A formula solves no margins, so its volume does not hold all that its rays crossed.
        if self.solver.fits_model or not problem.operator.is_volume:
            residual = problem.residual(x)
            relative = ratio(norm(residual), norm(problem.y)).flatten().cpu().numpy()
            if problem.variance is not None:
                squared = ratio(residual**2, problem.variance)
                over_noise = squared.flatten(1).mean(dim=1).sqrt().cpu().numpy()
        found = {"relative_residual": relative, "residual_over_noise": over_noise}
        return {name: values.repeat(slices // len(x)) for name, values in found.items()}

    def _solved(
        self, posed: Posed, images: np.ndarray, deviation: np.ndarray, fit: dict[str, np.ndarray]
    ) -> Solved:
        scan = posed.scan
        hu = scan.units == "hu"
        scale, origin = (HU_PER_UNIT, AIR_HU) if hu else (scan.attenuation_per_unit, 0)
        figures = posed.findings | {name: values[posed.places] for name, values in fit.items()}
        return Solved(
            origin + scale * _kept(images, posed), scale * _kept(deviation, posed), figures
        )


def _kept(images: np.ndarray, posed: Posed) -> np.ndarray:
    """Without the margins."""
    shape = posed.scan.grid.shape
    top, left = ((have - want) // 2 for have, want in zip(images.shape[-2:], shape, strict=True))
    return images[posed.places, top : top + shape[0], left : left + shape[1]]
