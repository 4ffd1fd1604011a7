"""Each pixel's expected error, found by repeating the scan on its own result.

A sampler's runs agree with each other far more than with the truth, so their spread will not do.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ctrecon.geometry import ScanGeometry
from ctrecon.operators.filters import is_limited_arc
from ctrecon.operators.transform import Radon
from ctrecon.solvers.noise import Noise
from ctrecon.solvers.problem import Problem
from ctrecon.solvers.table import Solver
from ctrecon.volumes.solving import TileSolver

FEWEST_VIEWS, RESCANS = 4, 4
FINE_PIXELS, COARSE_PIXELS = 0.6, 6
LEAST_VARIANCE = 1e-8
# Of each of `Trials.signs` in the pilot's log deviation, from `benchmarks/uncertainty.py`'s `fit`.
WEIGHTS = {
    "constant": -0.418,
    "fast": -0.236,
    "density": -0.013,
    "fine rescans": 0.293,
    "coarse rescans": 0.495,
    "fine edges": 0.104,
    "coarse edges": -0.157,
}


class Trials(NamedTuple):
    """`pilot` is `mcg`'s slices, and `rescanned` the mean squared error of their own rescans."""

    pilot: np.ndarray
    rescanned: np.ndarray
    preset: str
    views: int

    def signs(self) -> dict[str, np.ndarray]:
        """What tells of the pilot's error, as logarithms.

        The rescans miss what the pilot has lost already. That is most where they err and yet it
        has few edges, as when little dose has smoothed it.
        """
        edges = sum(ndimage.correlate1d(self.pilot, [-0.5, 0, 0.5], axis) ** 2 for axis in (1, 2))
        levels = {
            f"{scale} {name}": np.log(smoothed(np.asarray(squares), pixels) + LEAST_VARIANCE) / 2
            for name, squares in (("rescans", self.rescanned), ("edges", edges))
            for scale, pixels in (("fine", FINE_PIXELS), ("coarse", COARSE_PIXELS))
        }
        ones = np.ones_like(self.pilot)
        density = ones * math.log(self.views / self.pilot.shape[-1])
        return {
            "constant": ones,
            "fast": ones * (self.preset == "fast"),
            "density": density,
            **levels,
        }

    def deviation(self) -> np.ndarray:
        return np.exp(sum(WEIGHTS[name] * sign for name, sign in self.signs().items()))


def can_calibrate(geometry: ScanGeometry) -> bool:
    """What a missing wedge hides is in no view, and so in no trial."""
    return not is_limited_arc(geometry) and len(geometry.directions_rad()) >= FEWEST_VIEWS


class Deviation:
    """For `TileSolver`: of a problem, from its runs' mean and variance."""

    def __init__(self, geometry: ScanGeometry) -> None:
        self.is_calibrated = can_calibrate(geometry)
        self.runs = (1 + RESCANS) * self.is_calibrated

    def __call__(
        self, job: TileSolver, problem: Problem, keys: list[int], *runs: Tensor
    ) -> np.ndarray:
        mean, variance = (each[0].cpu().numpy() for each in runs)
        if not self.is_calibrated:
            return np.sqrt(smoothed(variance, FINE_PIXELS))
        found = trials(job, problem, keys)
        # Another method errs by its known distance from the pilot as well. Half of its square
        # keeps the share of errors within two deviations as it is.
        return np.sqrt(found.deviation() ** 2 + (mean - found.pilot) ** 2 / 2)


def trials(job: TileSolver, problem: Problem, keys: list[int]) -> Trials:
    """Scan the pilot again from angles between the scan's own, with noise like the scan's."""
    assert isinstance(problem.operator, Radon)
    geometry, preset = (
        problem.operator.geometry,
        "fast" if job.solver.preset == "fast" else "default",
    )
    solver = Solver.choose("mcg", preset)
    pilot = solver(problem, job.prior, Noise(job.seed, job.runs, keys))
    step_rad = np.median(np.diff(geometry.directions_rad())) / (RESCANS + 1)
    squares = torch.zeros_like(pilot)
    for number in range(1, RESCANS + 1):
        run = job.runs + number
        angles = tuple((np.array(geometry.angles_rad) + number * step_rad) % math.tau)
        operator = problem.operator.at_angles(angles)
        y = operator(pilot)
        if problem.variance is not None:
            y = y + problem.variance.sqrt() * Noise(
                job.seed, -run, keys[: len(problem.as_batch(y))]
            ).like(y)
        again = replace(problem, y=y, operator=operator)
        squares += (solver(again, job.prior, Noise(job.seed, run, keys)) - pilot) ** 2
    pilots, errors = (each[0].cpu().numpy() for each in (pilot, squares / RESCANS))
    return Trials(pilots, errors, preset, len(geometry.directions_rad()))


def smoothed(values: np.ndarray, pixels: float) -> np.ndarray:
    return ndimage.gaussian_filter(values, pixels, axes=(1, 2))
