"""Running a solver over a scan, in fixed slabs of slices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.measurement.preparation import Rays, completed, corrected, for_pixel_model
from ctrecon.operators.backends import radon
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.operators.linear import norm, ratio
from ctrecon.operators.transform import Radon
from ctrecon.priors.denoiser import Denoiser
from ctrecon.scan import Scan
from ctrecon.seeds import slice_key
from ctrecon.solvers.methods import Solver
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.uncertainty import calibrated_deviation
from ctrecon.units import AIR_HU, HU_PER_UNIT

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

    def __post_init__(self) -> None:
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
        values = max(math.prod(self.scan.grid.shape), math.prod(self.scan.geometry.shape))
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

    def solve(
        self,
        slab: range,
        sinograms: np.ndarray | None = None,
        advance: Callable[[float], None] = lambda slices: None,
    ) -> Slab:
        """`advance` is told of progress, in slices."""
        if sinograms is None:
            sinograms = np.asarray(self.scan.sinograms.select(slab))
        runs, rays, shape = self.runs, self.prepared(sinograms), self.scan.grid.shape
        problem = self._problem(slab, rays, lambda share: advance(share * len(slab) / runs))
        keys = [slice_key(self.scan.planes[index]) for index in slab]
        mean, squares = problem.zeros(), problem.zeros()
        for run in range(runs):
            x = self.solver(problem, self.prior, Noise(self.seed, run, keys))
            change = x - mean
            mean = mean + change / (run + 1)
            squares += change * (x - mean)
        if not mean.isfinite().all():
            raise InputError(
                f"{self.solver.name} diverged; check the scan's geometry and scale, and any --set"
            )
        hu = self.scan.units == "hu"
        scale, origin = (HU_PER_UNIT, AIR_HU) if hu else (self.scan.attenuation_per_unit, 0)
        deviation = np.empty((len(slab), 0, 0), np.float32)
        if self.samples > 1:
            variance = _central(squares.clamp(min=0), shape) / (runs - 1)
            deviation = scale * calibrated_deviation(variance)
        figures = rays.findings | _residuals(problem, mean)
        return Slab(origin + scale * _central(mean, shape), deviation, figures)

    def prepared(self, sinograms: np.ndarray) -> Rays:
        rays = completed(self.scan, corrected(self.scan, sinograms))
        # A formula gives each pixel by itself, wherever the rest of the object lies.
        return rays if self.solver.fits_model else replace(rays, grid=self.scan.grid)

    def _problem(self, slab: range, rays: Rays, advance: Callable[[float], None]) -> Problem:
        def tensor(values: np.ndarray) -> torch.Tensor:
            return torch.as_tensor(values, dtype=torch.float32, device=self.device)

        y, variance = for_pixel_model(self.scan, rays)
        if not self.solver.fits_model:
            y = rays.lines / self.scan.attenuation_per_unit
        coupling = self.coupling[slab.start : slab.stop - 1]
        return Problem(
            tensor(y),
            self.radon(rays.grid, rays.geometry, backend=self.backend, device=self.device),
            None if variance is None else tensor(variance),
            tensor(coupling) if coupling.any() else None,
            advance,
        )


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
