"""Running a solver over a scan, in fixed slabs of slices."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from ctrecon.errors import InputError
from ctrecon.measurement.calibration import bulk_attenuation_per_mm
from ctrecon.measurement.noise import fill_dead_rays, prepare_rays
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
    """Solved slices in the scan's units, and one number a slice of how they fit the data."""

    images: np.ndarray
    deviation: np.ndarray
    relative_residual: np.ndarray
    residual_over_noise: np.ndarray
    density: np.ndarray
    dead_rays: np.ndarray


@dataclass
class SlabSolver:
    scan: Scan
    solver: Solver
    prior: Denoiser | None
    device: torch.device
    samples: int = 1
    seed: int = 0
    backend: str = "auto"
    volume: bool = True

    def __post_init__(self) -> None:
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

    @cached_property
    def operator(self) -> Radon:
        return radon(self.scan.grid, self.scan.geometry, backend=self.backend, device=self.device)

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
        runs = self.runs
        problem = self._problem(slab, sinograms, lambda share: advance(share * len(slab) / runs))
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
            deviation = scale * calibrated_deviation(
                squares.clamp(min=0).cpu().numpy() / (runs - 1)
            )
        return Slab(
            origin + scale * mean.cpu().numpy(),
            deviation,
            *_residuals(problem, mean),
            np.array([self._density(sinogram) for sinogram in sinograms]),
            (~np.isfinite(sinograms)).sum(axis=(1, 2)),
        )

    def _problem(
        self, slab: range, sinograms: np.ndarray, advance: Callable[[float], None]
    ) -> Problem:
        def tensor(values: object) -> torch.Tensor:
            return torch.as_tensor(np.array(values), dtype=torch.float32, device=self.device)

        rays = [prepare_rays(sinogram, self.scan) for sinogram in sinograms]
        y, variance = zip(*rays, strict=True)
        if not self.solver.fits_model:
            y = tuple(fill_dead_rays(s) / self.scan.attenuation_per_unit for s in sinograms)
        coupling = self.coupling[slab.start : slab.stop - 1]
        return Problem(
            tensor(y),
            self.operator,
            tensor(variance) if np.any(variance) else None,
            tensor(coupling) if coupling.any() else None,
            advance,
        )

    def _density(self, sinogram: np.ndarray) -> float:
        """The object's bulk attenuation, relative to water."""
        bulk = bulk_attenuation_per_mm(fill_dead_rays(sinogram), self.scan.geometry)
        return bulk / self.scan.water_attenuation_per_mm


def _residuals(problem: Problem, x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The misfit relative to the data, and its root mean square in each ray's deviations."""
    residual = problem.residual(x)
    relative = ratio(norm(residual), norm(problem.y)).flatten().cpu().numpy()
    if problem.variance is None:
        return relative, np.full_like(relative, np.nan)
    return relative, ratio(residual**2, problem.variance).mean(dim=(1, 2)).sqrt().cpu().numpy()
